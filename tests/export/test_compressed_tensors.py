"""What the format cannot hold is refused before any weight is read, and what is written loads again."""

import importlib.util

import pytest
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from zssvd_pl.model.dense import SourceModel

INT4 = ["--config=mixed", "--config=int4", "--model.retention=null", "--model.bits_per_weight=6"]
INT4 += ["--data.calibration_windows=4", "--data.generated_share=0", "--trainer.max_epochs=0"]
REFUSED = ["gpt2", "falcon", "mixtral", "qwen2_moe"]


def source(architecture, folder):
    tiny.make_model(architecture).save_pretrained(folder / "source")
    tiny.make_tokenizer().save_pretrained(folder / "source")
    return f"--model.name_or_path={folder}/source"


@pytest.fixture
def no_weights(monkeypatch):
    monkeypatch.setattr(SourceModel, "model", property(lambda _: pytest.fail("read the weights")))


@pytest.mark.parametrize("architecture", REFUSED)
def test_other_layers_are_refused_at_the_start(architecture, fit, refused, no_weights, tmp_path):
    assert "--model.format null" in refused(fit, *INT4, source(architecture, tmp_path), "--model.storage.group_size=16")


def test_a_width_and_a_missing_library_are_named_at_the_start(fit, refused, no_weights, monkeypatch):
    assert "group_size that divides" in refused(fit, *INT4)
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name == "compressed_tensors" else find(name, *a)
    )
    assert "pip install compressed-tensors" in refused(fit, *INT4)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", sorted(tiny.ARCHITECTURES.keys() - set(REFUSED)))
@torch.no_grad()
def test_what_is_written_loads_again(architecture, fit, tmp_path):
    with torch.enable_grad():
        run = fit(*INT4, source(architecture, tmp_path), "--model.storage.group_size=16")
    stock, own = AutoModelForCausalLM.from_pretrained(run / "vllm"), zssvd_pl.load(run / "model")
    torch.testing.assert_close(stock(tiny.SAMPLE_IDS).logits, own(tiny.SAMPLE_IDS).logits, atol=1e-3, rtol=1e-3)
