"""Files written in each released format version must keep opening. Never write these samples again."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny

SAMPLES = sorted(Path(__file__).parent.glob("formats/v*/*/last.ckpt"))


@pytest.mark.parametrize("checkpoint", SAMPLES, ids=lambda path: "-".join(path.parts[-3:-1]))
def test_released_files_open(checkpoint, tokenizer):
    version = checkpoint.parents[1]
    expected = load_file(version / "logits.safetensors")[checkpoint.parent.name]
    dense = AutoModelForCausalLM.from_pretrained(version / "dense")
    module = zssvd_pl.ZSSVDModule.load_from_checkpoint(checkpoint, model=dense, tokenizer=tokenizer)
    for model in (zssvd_pl.load(checkpoint.parent), module.compressed_model()):
        torch.testing.assert_close(model(tiny.SAMPLE_IDS).logits, expected)


def test_every_version_has_samples():
    from zssvd_pl.compression import checkpoint_format
    from zssvd_pl.portable import modeling_zssvd

    newest = max(checkpoint_format.FORMAT_VERSION, modeling_zssvd.FORMAT_VERSION)
    assert {path.parts[-3] for path in SAMPLES} == {f"v{version}" for version in range(1, newest + 1)}
