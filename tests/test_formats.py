"""Files written in each released format version must keep opening. Never write these samples again."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny

SAMPLES = sorted(
    file.parent for file in Path(__file__).parent.glob("formats/v*/*/config.json") if file.parent.name != "dense"
)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: "-".join(path.parts[-2:]))
def test_released_files_open(sample, tokenizer):
    expected = load_file(sample.parent / "logits.safetensors")[sample.name]
    models = [zssvd_pl.load(sample)]
    if (sample / "last.ckpt").exists():
        dense = AutoModelForCausalLM.from_pretrained(sample.parent / "dense")
        module = zssvd_pl.ZSSVDModule.load_from_checkpoint(sample / "last.ckpt", model=dense, tokenizer=tokenizer)
        models.append(module.compressed_model())
    close = {"atol": 2e-3, "rtol": 0} if sample.name == "trellis" else {}  # the C kernel's levels have 16 bits
    for model in models:
        torch.testing.assert_close(model(tiny.SAMPLE_IDS).logits, expected, **close)


def test_a_new_model_has_the_newest_version_and_a_stored_one_its_own(finished):
    assert zssvd_pl.load(finished / "model").config.zssvd["format_version"] == 5
    assert {zssvd_pl.load(path).config.zssvd["format_version"] for path in SAMPLES if path.parent.name == "v2"} == {2}


def test_every_version_has_samples():
    from zssvd_pl.compression.state import checkpoint_format
    from zssvd_pl.portable import layout_zssvd

    newest = max(checkpoint_format.FORMAT_VERSION, layout_zssvd.FORMAT_VERSION)
    assert {path.parent.name for path in SAMPLES} == {f"v{version}" for version in range(1, newest + 1)}
