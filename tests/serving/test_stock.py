"""The recipe vllm in stock vLLM. `make serve-check` runs these."""

import json
import math
import os
import re
import subprocess
from pathlib import Path

import pytest
import torch

import zssvd_pl
from benchmarks import server
from tests import shipped, tiny
from tests.export.stock import TODAYS, VLLM, source, todays
from tests.serving.test_vllm import EAGER, compare
from zssvd_pl.portable.families_zssvd import fused_with

ALL_WIDTHS = "--model.storage.all_widths=true"
CASES = {
    "llama": [ALL_WIDTHS, "--model.bits_per_weight=4"],
    "qwen2": ["--model.bits_per_weight=null", "--model.target_bytes=280kB"],
    "gpt2": [],
    "qwen3_moe": ["--model.bits_per_weight=7"],
    "mixtral": ["--model.exclude=[experts]"],
    "gemma3": [],
}


def resolved(*runs):
    command = [server.VLLM.with_name("python"), Path(__file__).with_name("resolve_schemes.py")]
    environment = os.environ | server.SETTINGS | {"VLLM_PLUGINS": ""}
    done = subprocess.run([*command, *(run / "vllm" for run in runs)], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])


def joined_name(name):
    """As far as it is the same in a checkpoint and in vLLM."""
    name = re.sub(r"\b[qkv]_proj", "qkv_proj", re.sub(r"\b(gate|up)_proj", "gate_up_proj", name))
    return re.sub(r"\w+\.experts.*", "experts", re.search(r"(\d+\..*|lm_head)", name)[1])


@pytest.mark.parametrize("family", CASES)
def test_vllm_resolves_and_loads_each_layer_as_it_was_written(family, fit, tmp_path):
    run = fit(*VLLM, *CASES[family], source(family, tmp_path, torch.bfloat16, wide=True))
    (found,), written = resolved(run), {}
    columns = {layer["name"]: layer["shape"][1] for layer in tiny.results_of(run)["layers"]}
    for name, scheme in json.loads((run / "model/config.json").read_text())["zssvd"]["layers"].items():
        group = -1 if scheme["group"] == columns[name] and columns[name] not in (32, 64, 128) else scheme["group"]
        written[joined_name(name)] = [scheme["bits"], group, scheme["symmetric"], 0]
    for name, words in tiny.tensors_of(run / "vllm").items():
        if name.endswith("weight_packed"):
            written[joined_name(name.removesuffix(".weight_packed"))][3] += int(words.long().sum())
    assert "error" not in found, found["error"]
    assert {joined_name(name): own for name, own in found["layers"].items()} == written
    assert not [name for name in found["lacking"] if "lm_head" not in name]


def test_vllm_loads_todays_hybrid_expert_and_vision_families(fit, tmp_path):
    """Their layers have other names there, so each is known by its scheme and the sum of its codes."""
    runs = [fit(*VLLM, *todays(family, tmp_path / f"{family} source"), name=family) for family in TODAYS]
    for run, found in zip(runs, resolved(*runs), strict=True):
        assert "error" not in found, (run.name, found["error"])
        packed = {
            name.removesuffix(".weight_packed"): words
            for name, words in tiny.tensors_of(run / "vllm").items()
            if name.endswith("weight_packed")
        }
        sums = {}
        for name, words in packed.items():
            unit = name.partition(".experts.")[0] if ".experts." in name else fused_with(name, packed)[0]
            sums[unit] = sums.get(unit, 0) + int(words.long().sum())
        assert sorted(own[3] for own in found["layers"].values()) == sorted(sums.values()), run.name
        schemes = json.loads((run / "model/config.json").read_text())["zssvd"]["layers"].values()
        assert {(own[0], own[2]) for own in found["layers"].values()} == {(s["bits"], s["symmetric"]) for s in schemes}
        unlisted = (
            ("lm_head", "routed_experts") if run.name == "granitemoehybrid" else ("lm_head",)
        )  # though it loads them
        assert not [name for name in found["lacking"] if not any(part in name for part in unlisted)], run.name


@pytest.mark.skipif(not server.serves_four_bits(), reason=server.NO_FOUR_BITS)
@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_int4_is_served_with_nothing_of_ours(family, fit, tmp_path):
    options = ["--config=mixed", "--config=int4", *VLLM[1:], "--model.storage.group_size=32"]
    run = fit(*options, source(family, tmp_path, torch.bfloat16, wide=True))
    with server.serving(run / "vllm", *EAGER, plugin=False) as complete:
        compare(complete, zssvd_pl.load(run / "model", dtype=torch.float32), 0.15)


@pytest.mark.skipif(not server.serves_four_bits(), reason=server.NO_FOUR_BITS)
def test_the_recipe_as_it_ships_has_the_perplexity_that_was_reported(tmp_path):
    run, dense = shipped.run_as_shipped("vllm", tmp_path, torch.bfloat16)
    windows = tiny.scored_windows()
    with server.serving(run / "vllm", *EAGER, plugin=False) as complete:
        answers = [complete(ids, 1, prompt_logprobs=0)["prompt_logprobs"][1:] for ids in windows.tolist()]
    served = torch.tensor([[next(iter(token.values()))["logprob"] for token in answer] for answer in answers])
    with torch.no_grad():
        ours, theirs = (
            model(windows).logits[:, :-1].log_softmax(-1).gather(2, windows[:, 1:, None])[..., 0]
            for model in (zssvd_pl.load(run / "model", dtype=torch.float32), dense.float())
        )
    assert (served - ours).norm() < 0.2 * (theirs - ours).norm()  # bfloat16 is all that is left
    reported = tiny.perplexities(run)[tiny.results_of(run)["exported_iteration"]]
    assert -served.mean() == pytest.approx(math.log(reported), rel=0.005)


def test_vllm_loads_small_floats(fit, tmp_path):
    cases = {
        "A16": ["--config=nvfp4", "--model.bits_per_weight=5.5"],
        "A4": ["--config=nvfp4", "--config=w4a4", "--model.bits_per_weight=5.5"],
        "FP8": ["--config=fp8", "--model.bits_per_weight=9"],
    }
    name = source("qwen2", tmp_path, torch.bfloat16, wide=True)
    runs = [fit(*options, "--model.retention=null", *VLLM[3:], name, name=case) for case, options in cases.items()]
    for run, found in zip(runs, resolved(*runs), strict=True):
        assert "error" not in found and not found["lacking"], found
        written = {}
        for name, codes in tiny.tensors_of(run / "vllm").items():
            if name.endswith("_proj.weight_packed") or name.endswith("_proj.weight"):
                kind = "FP4" if codes.dtype == torch.uint8 else "FP8"
                layer = written.setdefault(joined_name(name.rpartition(".")[0]), [kind, run.name != "A16", 0])
                layer[2] += int(codes.view(torch.uint8).long().sum())
        assert {joined_name(name): own for name, own in found["floats"].items()} == written


def test_a_pruned_model_is_served_with_nothing_of_ours(fit, tmp_path):
    options = ["--config=pruned", "--model.retention=0.8", "--data.generated_share=0", "--trainer.max_epochs=0"]
    run = fit(*options, source("llama", tmp_path, torch.bfloat16, wide=True))
    with server.serving(run / "model", *EAGER, plugin=False) as complete:
        compare(complete, zssvd_pl.load(run / "model", dtype=torch.float32), 0.15)


def test_vllm_loads_the_scales_of_an_fp8_cache(fit, tmp_path):
    run = fit(*VLLM, "--model.kv_cache=8bit", source("qwen2", tmp_path, torch.bfloat16, wide=True))
    (found,), scales = resolved(run), tiny.results_of(run)["cache_scales"]
    assert "error" not in found, found["error"]
    assert list(found["cache_scales"].values()) == [scale for pair in scales.values() for scale in pair] != []
