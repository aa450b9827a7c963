"""EXL3: its code, its folders, and what a reader that is not ours makes of them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

import zssvd_pl
from tests import tiny
from tests.algorithm.test_rounding import cost, problem
from tests.export.test_drawn_settings import FEW, IDS, drawn, run_unless_refused
from tests.model import families
from tests.shipped import run_as_shipped
from tests.tiers import tiered
from zssvd_pl import ZSSVDError
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers import trellis_rounding
from zssvd_pl.algorithm.quantizers.exl3 import EXL3Quantizer, fitted_scales
from zssvd_pl.algorithm.quantizers.viterbi import by_c, by_torch, circular_states
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.model.folder import load_model
from zssvd_pl.portable.codec_exl3_zssvd import exl3_levels, exl3_rows
from zssvd_pl.portable.layout_zssvd import layout_of

READER = Path(sys.prefix, "gptqmodel")
LEVELS = exl3_levels(torch.device("cpu")).float()
WIDE = {"hidden_size": 128, "intermediate_size": 128, "num_hidden_layers": 1, "num_key_value_heads": 4}
WIDE |= {"vocab_size": 384, "tie_word_embeddings": False}
ROUTED = WIDE | {"num_experts": 2, "moe_intermediate_size": 128, "norm_topk_prob": True}
MODELS = {
    "qwen2": WIDE,
    "qwen3_moe": ROUTED,
    "mixtral": WIDE | {"num_local_experts": 2},
    "phi3": WIDE,
    "llama": {"num_hidden_layers": 1, "attention_bias": True},  # padded, and tied
}


def fit(family, folder, **options):
    model = families.make(family, **MODELS[family])
    options = FEW | {"bits_per_weight": 3.2 if family != "llama" else 40} | options
    small = zssvd_pl.compress(model, tiny.make_tokenizer(), [tiny.TEXT], recipe="exl3", output_dir=folder, **options)
    return small(IDS).logits.detach()


def assert_near(found, right, tolerance=1e-4):
    assert (found - right).norm() < tolerance * right.norm()


@pytest.mark.parametrize("bits", tiered([1, 2, 3, 4], quick=[3], ci=[1]))
def test_narrow_costs_lose_under_a_hundredth(bits):
    gain = EXL3Quantizer.code_for(bits).gain
    targets = torch.randn(6, 256, generator=torch.Generator().manual_seed(bits)) / gain
    ours, right = (
        (LEVELS[search(targets, LEVELS, 16 * bits, None).long()] - targets).square().mean()
        for search in (by_c, by_torch)
    )
    assert right <= 1.0001 * ours <= 1.01 * right and ours * gain**2 < 1.2 * 4.0**-bits


@pytest.mark.parametrize("scale", [0, 1, 3, 1e4])
def test_a_stream_is_a_ring_whatever_the_targets(scale):
    states = circular_states(scale * torch.randn(3, 256, generator=torch.Generator().manual_seed(0)), LEVELS, 32)
    assert torch.equal(states >> 2, states.roll(-1, 1) & 2**14 - 1)


def test_a_tile_is_read_as_the_format_says():
    """In plain integers: one ring of 32-bit words, highest bit first, and the order of the tensor cores."""
    rings = torch.randint(-(2**15), 2**15, (8, 8, 48), generator=torch.Generator().manual_seed(0), dtype=torch.int16)
    bits = "".join(f"{word % 2**32:032b}" for word in rings[2, 5].view(torch.int32).tolist()) * 2
    turn = torch.tensor(pytest.importorskip("scipy.linalg").hadamard(128)).float() / 128**0.5
    coded = turn @ torch.cat(list(exl3_rows(rings, torch.ones(128), torch.ones(128)))) @ turn
    for i in range(256):
        window = int(bits[768 + 3 * (i + 1) - 16 : 768 + 3 * (i + 1)], 2)
        level = (1024 + sum((window * 0x83DCD12D % 2**32).to_bytes(4, "little"))) * 0.00676727 - 10.3828125
        column, row = 2 * (i // 8 % 4) + i % 2 + 8 * (i // 2 % 2), i // 32 + 8 * (i // 4 % 2)
        assert coded[80 + row, 32 + column] == pytest.approx(level, abs=2e-3)


def test_a_head_needs_no_hessian_of_its_vocabulary(monkeypatch):
    monkeypatch.setattr(trellis_rounding, "_LONGEST", 128)
    monkeypatch.setattr(
        trellis_rounding.Side, "hessian", lambda side, _: torch.eye(128) if len(side.scales) == 128 else 1 / 0
    )
    weight, quantizer = torch.randn(250, 128, generator=torch.Generator().manual_seed(0)), EXL3Quantizer([3])
    layout = layout_of(250, 128, *(schemes := quantizer.schemes(250, 128)))
    (tensors,) = quantizer.encode([Job(layout, [weight], Hessians())])
    lost = float((layout.product(tensors) - weight).square().sum() / 2)
    assert lost < 1.2 * 4.0**-3 * weight.numel() / 2
    assert quantizer.expected_errors(schemes, weight, Hessians(), weight) == [pytest.approx(lost, rel=0.1)]


def test_a_plan_reads_no_weights(tmp_path, capsys):
    families.make("qwen2", **WIDE).config.save_pretrained(tmp_path)
    tiny.zssvd("plan", "--config=exl3", f"--model.name_or_path={tmp_path}", "--data.seq_len=32")
    assert "peak memory" in capsys.readouterr().out


def test_fitting_finds_scales_that_are_off():
    weight, hessians = problem(24, 64)
    off = weight * (1 + 0.1 * torch.randn(24, 1)) * (1 + 0.1 * torch.randn(64))
    rows, columns = fitted_scales(off.clone(), weight, hessians, 40)
    assert cost(off * rows[:, None] * columns - weight, hessians) < 0.01 * cost(off - weight, hessians)


@pytest.mark.parametrize("family", tiered(["llama", "phi3", "mixtral"], ci=["llama", "phi3"]))
def test_a_folder_is_read_back_and_has_the_planned_bytes(family, tmp_path):
    right = fit(family, tmp_path, bits_per_weight=None, target_bytes=(size := 80_000 if family == "llama" else 300_000))
    saved = load_file(tmp_path / "exl3/model.safetensors")
    assert 0.9 * size < sum(tensor.nbytes for tensor in saved.values()) <= size
    assert_near(load_model(str(tmp_path / "exl3"))(IDS).logits, right, 1e-3)
    rates = {name.split(".")[-2]: t.shape[-1] for name, t in saved.items() if name.endswith("trellis")}
    assert rates["k_proj"] == rates["v_proj"] and rates.get("gate_proj", rates.get("w1")) == rates.get(
        "up_proj", rates.get("w3")
    )
    assert ("lm_head" in rates) == (family != "llama") and "model.embed_tokens.weight" in saved
    if family == "llama":  # as exllamav3's own converter does, give the tied head codes of its own
        head = {"trellis": torch.ones(8, 24, 32).short(), "suh": torch.ones(128).half(), "svh": torch.ones(384).half()}
        save_file(saved | {f"lm_head.{key}": t for key, t in head.items()}, tmp_path / "exl3/model.safetensors")
        model = load_model(str(tmp_path / "exl3"))
        assert torch.equal(model.lm_head.weight, torch.cat(list(exl3_rows(*head.values(), "3inst")))[:264, :32])
        assert torch.equal(model.model.embed_tokens.weight, saved["model.embed_tokens.weight"])


@pytest.mark.parametrize(
    ("family", "changes", "words"),
    [
        ("gpt2", {}, "not written for gpt2"),
        ("mistral", WIDE, "sliding_window"),
        ("phi3", {}, "multiples of 128"),
        ("qwen3_moe", {}, "norm_topk_prob"),
        ("qwen2", WIDE | {"hidden_act": "relu"}, "hidden_act"),
        (
            "qwen2",
            WIDE | {"rope_parameters": {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 128}},
            "factor",
        ),
    ],
)
def test_what_exllamav3_would_misread_is_refused_early(family, changes, words, tmp_path):
    model = families.make(family, **changes)
    with pytest.raises(ZSSVDError, match=words):
        zssvd_pl.compress(
            model, tiny.make_tokenizer(), [tiny.TEXT], recipe="exl3", format="exl3", output_dir=tmp_path, **FEW
        )
    assert not (tmp_path / "checkpoints").exists()


def in_gptqmodel(*folders):
    script, environment = Path(__file__).with_name("in_gptqmodel.py"), os.environ | {"PYTHONPATH": str(READER)}
    ended = subprocess.run(
        [sys.executable, "-P", script, *folders], env=environment, capture_output=True, text=True, cwd=folders[0].parent
    )
    assert not ended.returncode, ended.stderr[-2000:]
    return [load_file(folder.with_suffix(".read")) for folder in folders]


@pytest.mark.slow
@pytest.mark.skipif(not READER.exists(), reason="`make .venv/.gptqmodel` installs it")
def test_gptqmodel_reads_whole_folders_and_every_rate_and_codebook(tmp_path):
    rights = [fit(family, tmp_path / family) for family in ("qwen2", "qwen3_moe")]
    saved, seeded = {}, torch.Generator().manual_seed(0)
    for bits, codebook in zip(range(1, 11), ["mul1"] * 8 + ["mcg", "3inst"], strict=True):
        rings = torch.randint(-(2**15), 2**15, (8, 16, 16 * (bits % 8 + 1)), generator=seeded, dtype=torch.int16)
        own = {"trellis": rings, "suh": torch.randn(128).half(), "svh": torch.randn(256).half()}
        own |= {} if codebook == "3inst" else {codebook: torch.tensor(0).int()}
        saved |= {f"{codebook}-{bits}.{key}": tensor for key, tensor in own.items()}
    (tmp_path / "layers").mkdir(), save_file(saved, tmp_path / "layers/model.safetensors")
    layers, *found = in_gptqmodel(tmp_path / "layers", tmp_path / "qwen2/exl3", tmp_path / "qwen3_moe/exl3")
    assert len(layers) == 10
    for name, theirs in layers.items():  # it leaves out the levels' rounding to float16
        ours = exl3_rows(*(saved[f"{name}.{key}"] for key in ("trellis", "suh", "svh")), name.partition("-")[0])
        assert_near(torch.cat(list(ours)), theirs, 5e-4)
    for theirs, right in zip(found, rights, strict=True):
        print("GPTQModel's logits are off by", float((theirs["logits"] - right).norm() / right.norm()))
        assert_near(theirs["logits"], right, 5e-3)


@pytest.mark.parametrize("seed", tiered(range(12)))
@pytest.mark.skipif(not READER.exists(), reason="`make .venv/.gptqmodel` installs it")
def test_drawn_settings(seed, tmp_path):
    """GPTQModel runs no padded layer, so two key-value heads must fill 128 rows."""
    model = drawn(["llama", "mistral", "qwen2", "qwen3", "gemma2"], seed, head_dim=64)
    if scored := run_unless_refused(model, tmp_path, "exl3", format="exl3", bits_per_weight=3):
        assert_near(in_gptqmodel(tmp_path / "run/exl3")[0]["logits"], scored(IDS).logits, 5e-3)


@pytest.mark.slow
def test_the_recipe_as_it_ships_and_its_release(tmp_path):
    enough = "--data.calibration_windows=96", "--data.held_back_windows=24"  # on less, distillation gains by chance
    run, _ = run_as_shipped("exl3", tmp_path, more=enough)
    first, last = (iteration["kl"] for iteration in tiny.results_of(run)["iterations"])
    assert last["held_back"] < first["held_back"]
    (found,) = zssvd_pl.compare(tmp_path / "source", run / "exl3", f"{tmp_path}/other.txt", 5, tiny.SEQ_LEN).models
    assert found.kl == pytest.approx(last["other"], rel=0.01)
    options = FEW | {"text": tmp_path / "text.txt", "output": tmp_path / "out", "context": 100, "sequences": 2}
    (model,) = zssvd_pl.make_release(tmp_path / "source", "exl3", "4bpw", **options).models
    settings = json.loads((model.path / "config.json").read_text())["quantization_config"]
    assert "head_bits" in settings and "--max-seq-len 100 --cache-size 512" in (tmp_path / "out/README.md").read_text()
