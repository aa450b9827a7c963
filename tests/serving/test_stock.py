"""The recipe vllm in stock vLLM. `make serve-check` runs these."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest
import torch

import zssvd_pl
from benchmarks import server
from tests import tiny
from tests.export.stock import VLLM, source
from tests.serving.test_vllm import EAGER, compare

ALL_WIDTHS = "--model.storage.all_widths=true"
CASES = {
    "llama": [ALL_WIDTHS, "--model.bits_per_weight=4"],
    "qwen2": ["--model.bits_per_weight=null", "--model.target_bytes=280kB"],
    "gpt2": [],
    "qwen3_moe": ["--model.bits_per_weight=7"],
    "mixtral": ["--model.exclude=[experts]"],
    "gemma3": [],
}


def joined_name(name):
    """As far as it is the same in a checkpoint and in vLLM."""
    name = re.sub(r"\b[qkv]_proj", "qkv_proj", re.sub(r"\b(gate|up)_proj", "gate_up_proj", name))
    return re.sub(r"\w+\.experts.*", "experts", re.search(r"(\d+\..*|lm_head)", name)[1])


@pytest.mark.parametrize("family", CASES)
def test_vllm_resolves_and_loads_each_layer_as_it_was_written(family, fit, tmp_path):
    run = fit(*VLLM, *CASES[family], source(family, tmp_path, torch.bfloat16, wide=family != "gpt2"))
    command = [server.VLLM.with_name("python"), Path(__file__).with_name("resolve_schemes.py"), run / "vllm"]
    done = subprocess.run(
        command, env=os.environ | server.SETTINGS | {"VLLM_PLUGINS": ""}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    found, written = json.loads(done.stdout.splitlines()[-1]), {}
    columns = {layer["name"]: layer["shape"][1] for layer in tiny.results_of(run)["layers"]}
    for name, form in json.loads((run / "model/config.json").read_text())["zssvd"]["layers"].items():
        group = -1 if form["group"] == columns[name] and columns[name] not in (32, 64, 128) else form["group"]
        written[joined_name(name)] = [form["bits"], group, form["symmetric"], 0]
    for name, words in tiny.tensors_of(run / "vllm").items():
        if name.endswith("weight_packed"):
            written[joined_name(name.removesuffix(".weight_packed"))][3] += int(words.long().sum())
    assert {joined_name(name): own for name, own in found["layers"].items()} == written
    assert not [name for name in found["lacking"] if "lm_head" not in name]


@pytest.mark.parametrize("recipe", [["--config=mixed", "--config=int4", *VLLM[1:]], VLLM], ids=["int4", "vllm"])
def test_four_bits_are_served_with_nothing_of_ours(recipe, fit, tmp_path):
    if not server.serves_four_bits():
        pytest.skip(server.NO_FOUR_BITS)
    run = fit(*recipe, "--model.bits_per_weight=4.4", source("llama", tmp_path, torch.bfloat16, wide=True))
    with server.serving(run / "vllm", *EAGER, plugin=False) as complete:
        compare(complete, zssvd_pl.load(run / "model", dtype=torch.float32), 0.15)
