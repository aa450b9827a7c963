"""A process's real peak on a CPU against its plan, for a model that is mostly vocabulary. Needs Linux."""

import re
import sys

import pytest

from benchmarks.measuring import measured_fit
from tests import tiny
from tests.tiers import tiered
from zssvd_pl.runtime.sizes import parse_size

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]
RECIPES = {
    "zssvd": ["--model.retention=0.6"],
    "best": ["--config=best", "--model.retention=0.6"],
    "mixed": ["--config=mixed", "--model.target_bytes=14MB"],
    "int4": ["--config=mixed", "--config=int4", "--model.bits_per_weight=5"],
    "bfloat16": [
        "--config=mixed",
        "--model.bits_per_weight=4",
        "--trainer.precision=bf16-true",
        "--trainer.max_epochs=0",
    ],
}


@pytest.fixture(scope="module")
def wide(tokenizer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    tiny.make_model(vocab_size=150_000, hidden_size=128, intermediate_size=256).bfloat16().save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def interpreter(fit_arguments, tmp_path_factory):
    run = tmp_path_factory.mktemp("interpreter") / "run"
    return measured_fit(run, *fit_arguments(run, "--trainer.max_epochs=0")[1:]).anonymous


@pytest.mark.parametrize("recipe", tiered(RECIPES, ci=["zssvd", "mixed"]))
def test_the_peak_keeps_to_the_plan(recipe, wide, interpreter, inputs, tmp_path, capsys):
    arguments = [*RECIPES[recipe], f"--model.name_or_path={wide}", f"--data.calibration={inputs}/text.txt"]
    arguments += ["--data.calibration_windows=2", "--data.held_back_windows=1", "--model.save_statistics=false"]
    if recipe == "bfloat16":  # 64 short pieces at once; this CPU may have to emulate the type
        arguments += ["--data.seq_len=3", "--data.generated_share=32", "--data.batch_size=66", "--prompts=[]"]
    else:
        arguments += ["--data.seq_len=128", "--trainer.max_epochs=1"]
    tiny.zssvd("plan", *arguments, "--trainer.accelerator=cpu")
    planned = parse_size(re.search(r"peak memory per device +(\S+ \S+)", capsys.readouterr().out)[1], "")
    peak = measured_fit(tmp_path / "run", *arguments).anonymous
    assert peak <= 1.25 * planned + interpreter
