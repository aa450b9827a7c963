"""What `zssvd plan` says of real sizes."""

import re
import shlex
from pathlib import Path

import pytest
import transformers

from tests import tiny
from tests.cli.test_fit import LLAMA_3_8B, LLAMA_3_70B
from tests.tiers import tiered
from zssvd_pl.compression.plan import duration
from zssvd_pl.runtime.sizes import parse_size

QWEN = {"vocab_size": 151936, "num_hidden_layers": 48, "head_dim": 128, "norm_topk_prob": True, "dtype": "bfloat16"}
MODELS = {  # with the size of llama.cpp's Q4_K_M, and the most card, RAM and disk in GB
    "8B": (transformers.LlamaConfig(**LLAMA_3_8B), 4.9, (11, 16, 25)),
    "70B": (transformers.LlamaConfig(**LLAMA_3_70B, num_attention_heads=64), 42.5, (22, 48, 160)),
    "30B-A3B": (transformers.Qwen3MoeConfig(**QWEN), 18.6, (22, 32, 70)),
}
ROWS = ("peak memory per device", "host, RAM", "disk, at most")


@pytest.fixture
def plan(tmp_path, capsys):
    def printed(model, recipe, card, ram, *more):
        MODELS[model][0].save_pretrained(tmp_path)
        size = f"--model.target_bytes={MODELS[model][1]}GB" if recipe == "gguf" else "--model.bits_per_weight=4.25"
        machine = ["--trainer.accelerator=cuda", f"--model.device_memory={card}GB", f"--model.host_memory={ram}GB"]
        tiny.zssvd("plan", f"--config={recipe}", f"--model.name_or_path={tmp_path}", size, *machine, *more)
        return capsys.readouterr().out

    return printed


def needs(printed):
    return [parse_size(re.search(rf"{row} +([\d.]+ \w+)", printed)[1], row) / 1e9 for row in ROWS]


@pytest.mark.parametrize("recipe", ["gguf", "vllm", "trellis", "mixed"])
@pytest.mark.parametrize("model", tiered(["8B", "70B", "30B-A3B"], quick=["8B"]))
def test_real_sizes_fit_the_machines_that_people_have(plan, model, recipe):
    printed = plan(model, recipe, *MODELS[model][2][:2])
    assert all(need <= most for need, most in zip(needs(printed), MODELS[model][2], strict=True)), printed
    page = (Path(__file__).parents[2] / "docs/scaling.md").read_text(encoding="utf-8")
    header, row = (re.search(rf"^\| {start} \|.*", page, re.MULTILINE)[0] for start in ("model", rf"[\w -]+{model}"))
    stated = row.split("|")[header.split("|").index(f" `{recipe}` ")]
    assert needs(printed) == pytest.approx(list(map(float, stated.split(","))), rel=0.05)
    assert "DOES NOT FIT" not in printed
    assert "Distillation is left out" in printed
    assert ("No text is generated" in printed) == (model != "8B")  # whose rounded copy fits


def test_with_more_memory_nothing_is_left_out(plan):
    printed = plan("8B", "vllm", 24, 64)
    assert "left out" not in printed and "No text" not in printed and needs(printed)[0] > 16


def test_too_little_text_for_the_width_is_named_with_enough(plan):
    little = ["--data.seq_len=512", "--data.generated_share=0"]
    printed = " ".join(plan("8B", "vllm", 24, 64, *little, "--data.calibration_windows=56").split())
    assert "only 2 tokens for each of the 14336 inputs" in printed and "calibration_windows to 224 " in printed
    assert "overfit" not in plan("8B", "vllm", 24, 64, *little, "--data.calibration_windows=224")


@pytest.mark.slow
def test_a_run_that_does_not_fit_gets_a_command_that_does(plan, capsys):
    printed = plan("8B", "vllm", 5, 16, "--data.batch_size=16")
    command = shlex.split(printed.partition("This fits:")[2])
    assert "DOES NOT FIT" in printed and command[-2:] == ["--data.batch_size=1", "--model.storage.annealing=0"]
    tiny.zssvd("plan", *command[2:])
    assert "DOES NOT FIT" not in capsys.readouterr().out
    assert "No setting makes it fit" in plan("8B", "vllm", 1, 16)


def test_the_time_follows_the_arithmetic(tmp_path, capsys, monkeypatch):
    """At 10^12 multiply-adds a second for the passes, and with all else free. A token takes 1.5 for each weight."""
    MODELS["8B"][0].save_pretrained(tmp_path)
    monkeypatch.setattr(duration, "measure_rates", lambda _: duration.Rates(1e-12, *[0] * 9))
    options = ["--data.calibration_windows=64", "--trainer.max_epochs=0", "--trainer.accelerator=cpu"]
    tiny.zssvd("plan", f"--model.name_or_path={tmp_path}", *options)
    assert re.search(rf"within a factor of 2 +{1.5 * 6.98e9 * 64 * 2048 / 1e12 / 60:.0f} min", capsys.readouterr().out)


def test_the_time_counts_the_pricing_of_each_matrix(tmp_path, capsys, monkeypatch):
    """With many small experts that is much of a run. Here it takes a second for each, and all else is free."""
    MODELS["8B"][0].save_pretrained(tmp_path)
    monkeypatch.setattr(duration, "measure_rates", lambda _: duration.Rates(*[0] * 9, pricing=1))
    options = ["--config=gguf", "--model.bits_per_weight=4.5", "--trainer.accelerator=cpu"]
    tiny.zssvd("plan", f"--model.name_or_path={tmp_path}", *options)
    assert re.search(rf"within a factor of 2 +{32 * 7 / 60:.0f} min", capsys.readouterr().out)


def test_the_time_counts_the_held_back_windows_of_both_kinds(tmp_path, monkeypatch):
    """Where only passes take time, a window that is held back costs as much to write or to measure as any other."""
    MODELS["8B"][0].save_pretrained(tmp_path)
    monkeypatch.setattr(duration, "measure_rates", lambda _: duration.Rates(1e-12, *[0] * 9))
    found = []
    monkeypatch.setattr("zssvd_pl.cli.fit.estimate_seconds", lambda plan: found.append(duration.estimate_seconds(plan)))
    options = ["--config=vllm", "--model.bits_per_weight=4.5", "--data.generated_share=1", "--trainer.accelerator=cpu"]
    for windows, held_back in [(12, 4), (4, 12)]:
        text = [f"--data.calibration_windows={windows}", f"--data.held_back_windows={held_back}"]
        tiny.zssvd("plan", f"--model.name_or_path={tmp_path}", *options, *text)
    for phase in ("generating text", "calibrating"):
        assert found[0][phase] == pytest.approx(found[1][phase]) and found[0][phase] > 0
