"""DDP and FSDP2 on CPU processes."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
from lightning.pytorch import Trainer

import zssvd_pl
from tests import tiny, two_ranks
from tests.tiers import tiered

IN_CI = [("uneven", "ddp"), ("generated", "ddp"), ("max_kl", "ddp"), ("gguf", "ddp"), ("experts, best", "fsdp")]
IN_CI += [("best, bounded", "fsdp"), ("pruned", "fsdp"), ("packed", "fsdp")]


@pytest.fixture(scope="module")
def pair():
    with contextlib.ExitStack() as stack:
        yield two_ranks.Pair(stack)


@pytest.mark.parametrize(("name", "strategy"), tiered(itertools.product(two_ranks.CASES, ["ddp", "fsdp"]), ci=IN_CI))
def test_two_ranks_match_one(name, strategy, pair, fit, fit_arguments, tmp_path):
    pair.compare_with_one(name, strategy, fit, fit_arguments, tmp_path)


@pytest.mark.parametrize("strategy", tiered(["ddp", "fsdp"], ci=["fsdp"]))
def test_two_ranks_resume_on_any_number(strategy, pair, fit, fit_arguments, finished, tmp_path):
    case, many = pair.compare_with_one("best", strategy, fit, fit_arguments, tmp_path)
    pair.run(strategy, fit_arguments(again := many.with_name("again"), *case, *two_ranks.resumed(many, 1)))
    torch.testing.assert_close(tiny.checkpoint_tensors(again), tiny.checkpoint_tensors(many), rtol=0, atol=0)
    pair.assert_alike(fit(*case, *two_ranks.resumed(many, 0), name="shrunk"), many)
    pair.run(strategy, fit_arguments(grown := many.with_name("grown"), *two_ranks.resumed(finished, 1)))
    assert tiny.perplexities(grown) == pytest.approx(tiny.perplexities(finished), rel=pair.tolerance)
    assert tiny.ranks_of(grown) == tiny.ranks_of(finished)
    pair.run(strategy, ["validate", *two_ranks.resumed(many, 1), "--trainer.accelerator=cpu"])
    sizes = tiny.results_of(many)["sizes"]
    for dense, tensors in (json.loads((many / f"held-{rank}.json").read_text()) for rank in range(2)):
        assert strategy == "ddp" or (dense == sizes["dense_target_bytes"] / 2 and tensors < 0.7 * sizes["target_bytes"])


@pytest.mark.parametrize("strategy", tiered(["ddp", "fsdp"], ci=["ddp"]))
def test_two_ranks_sweep_and_release(strategy, pair, fit, fit_arguments, dense_folder, tmp_path):
    case = two_ranks.CASES["uneven"]
    pair.run(strategy, ["sweep", *fit_arguments(tmp_path / "sweep", *case)[1:], "--sizes=[0.6, 0.8]"])
    swept = json.loads((tmp_path / "sweep/sweep.json").read_text())["points"][0]
    assert swept["perplexity"]["other"] == pytest.approx(tiny.perplexities(fit(*case))[swept["iteration"]], rel=1e-3)
    few = ["--data.calibration_windows=6", "--data.seq_len=32", "--prompts=[]", "--trainer.accelerator=cpu"]
    pair.run(strategy, ["compress", dense_folder, "--for=fp8", "--size=9bpw,10bpw", f"--output={tmp_path}/out", *few])
    assert len(list(tmp_path.glob("out/*/config.json"))) == 2 and "10bpw" in (tmp_path / "out/README.md").read_text()


@pytest.mark.slow
def test_one_sharded_device_validates(finished):
    arguments = [f"--ckpt_path={finished}/checkpoints/last.ckpt", "--config=fsdp", "--trainer.devices=1"]
    command = [sys.executable, "-m", "zssvd_pl", "validate", *arguments, "--trainer.accelerator=cpu"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    scores = json.loads(printed.splitlines()[-1])
    assert scores["perplexity"]["other"] == pytest.approx(tiny.perplexities(finished)[-1], rel=1e-5)


@pytest.mark.parametrize("precision", ["16-mixed", "64-true"])
def test_a_sharded_trainer_takes_every_precision_and_its_timeout(precision, monkeypatch):
    seen = {}
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda *_, **options: seen.update(options) or 1 / 0)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    strategy = zssvd_pl.ShardedStrategy(timeout=timedelta(hours=3))
    with pytest.raises(ZeroDivisionError):
        Trainer(accelerator="cpu", devices=1, strategy=strategy, precision=precision).strategy.setup_environment()
    assert seen["timeout"] == timedelta(hours=3)


FAILING = """
import os
from zssvd_pl.cli import main
from zssvd_pl.compression.allocation import scoring
from zssvd_pl.errors import ZSSVDError

def fail(*_):
    raise ZSSVDError("trouble on one rank")

if os.environ.get("LOCAL_RANK") == "1":
    scoring.decompose = fail
main()
"""


@pytest.mark.slow
def test_a_failure_on_one_rank_ends_all_with_its_message(fit_arguments, tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    arguments = fit_arguments(tmp_path / "run", "--config=ddp", "--trainer.devices=2")
    done = subprocess.run(
        [sys.executable, tmp_path / "failing.py", *arguments], capture_output=True, text=True, timeout=200
    )
    assert done.returncode != 0
    assert "error: trouble on one rank" in done.stderr
    assert "Traceback" not in done.stderr


RANK_0_FAILS = """
import sys
from zssvd_pl.callbacks import checkpoints, export, guard, report
from zssvd_pl.cli import fit, main

places = [(guard, "refuse_overwrite"), (checkpoints, "write_checkpoint"), (report, "run_report")]
places.append((export.PortableFolder, "write"))
for module, name in places:
    real = getattr(module, name)
    setattr(module, name, lambda *_: {}[name])
    try:
        main([*sys.argv[1:], f"--trainer.default_root_dir={name}"])
    except (KeyError, SystemExit):  # rank 0 lives on, so no closed connection tells the other
        setattr(module, name, real)
"""


@pytest.mark.slow
def test_any_exception_in_the_work_of_rank_0_reaches_the_others(fit_arguments, tmp_path):
    arguments = fit_arguments(tmp_path / "run", "--config=ddp", "--trainer.devices=2", "--trainer.max_epochs=0")
    with two_ranks.started(["-c", RANK_0_FAILS, *arguments], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as ranks:
        said = ranks[1].communicate(timeout=300)[1]
    assert said.count("error: Rank 0 failed with KeyError") == 4
