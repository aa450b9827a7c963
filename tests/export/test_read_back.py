"""Exports compute what the scored model does, with scales of any size, or they do not appear."""

import pytest
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from tests.export import ggufs
from zssvd_pl.export.compressed_tensors import packing
from zssvd_pl.export.fold_scales import Folding

SHORT = ["--model.retention=null", "--model.bits_per_weight=9", "--data.calibration_windows=4"]
SHORT += ["--data.generated_share=0", "--trainer.max_epochs=0", "--data.evaluation=[]"]
FILES = {"gguf": "model.gguf", "vllm": "vllm"}
SLOW = pytest.mark.slow


def source(folder, dtype=torch.float32, first="mlp.up_proj", then="mlp.down_proj", factor=1.0):
    """One layer's weights are `factor` times as large, and the model computes the same."""
    model = tiny.make_model(
        **ggufs.MODELS["mistral"] | {"hidden_size": 64, "num_hidden_layers": 1, "rope_parameters": None}
    )
    model.model.layers[0].get_submodule(first).weight.data *= factor
    model.model.layers[0].get_submodule(then).weight.data /= factor
    model.to(dtype).save_pretrained(folder / "source"), ggufs.make_tokenizer().save_pretrained(folder / "source")
    return f"--model.name_or_path={folder}/source"


@pytest.mark.parametrize(
    ("recipe", "dtype", "layers", "factor"),
    [
        ("gguf", torch.float32, (), 1e-4),
        ("vllm", torch.float16, (), 1e-4),
        pytest.param("gguf", torch.float32, (), 1e4, marks=SLOW),
        pytest.param("vllm", torch.float16, ("self_attn.v_proj", "self_attn.o_proj"), 1e-4, marks=SLOW),
    ],
)
def test_very_small_scales(fit, tmp_path, recipe, dtype, layers, factor):
    run = fit(f"--config={recipe}", *SHORT, source(tmp_path, dtype, *layers, factor=factor))
    place = {"gguf_file": "model.gguf"} if recipe == "gguf" else {"subfolder": "vllm"}
    stock = AutoModelForCausalLM.from_pretrained(run, dtype=torch.float32, **place)
    with torch.no_grad():
        found, right = (
            one(tiny.SAMPLE_IDS).logits for one in (stock, zssvd_pl.load(run / "model", dtype=torch.float32))
        )
    assert (found - right).norm() < 0.01 * right.norm()
    assert ("in bfloat16" in str(tiny.results_of(run)["notices"])) == (recipe == "vllm")


@pytest.mark.parametrize("recipe", FILES)
def test_an_export_that_is_wrong_does_not_appear(fit, refused, tmp_path, monkeypatch, recipe):
    factors = Folding.factors
    monkeypatch.setattr(Folding, "factors", lambda *a: {name: some.flip(0) for name, some in factors(*a).items()})
    assert "off the model that was scored" in refused(fit, f"--config={recipe}", *SHORT, source(tmp_path))
    assert (tmp_path / "run/model").exists() and not list(tmp_path.glob(f"run/*{FILES[recipe]}*"))


def test_codes_that_are_packed_wrongly_are_caught(fit, refused, tmp_path, monkeypatch):
    words = packing.to_words
    monkeypatch.setattr(packing, "to_words", lambda codes, bits: words(codes.roll(1, 1), bits))
    assert "off the model that was scored" in refused(fit, "--config=vllm", *SHORT, source(tmp_path))
