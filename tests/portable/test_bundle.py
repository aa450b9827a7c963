"""A saved model has the code for its layers, and no other."""

import pytest
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from tests.model import families
from tests.test_formats import SAMPLES

SPECIAL = {  # a word in a file's name, and the layouts that need such files
    "triton": {"packed", "trellis"},
    "cpu": {"packed", "trellis"},
    "ggml": {"ggml"},
    "float": {"fp4", "fp8"},
    "affine": {"affine"},
    "sliced": {"sliced"},
}


def kernels_of(model):
    return [(type(module).__name__, getattr(module, "name", "")) for module in model.modules()]


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: "-".join(path.parts[-2:]))
@torch.no_grad()
def test_the_folders_own_code_is_enough_and_has_nothing_foreign(sample, tmp_path):
    (ours := zssvd_pl.load(sample)).save_pretrained(folder := tmp_path / "model")
    schemes = getattr(ours.config, "zssvd", {"layers": {}})["layers"].values()
    used = {scheme.get("inner", scheme)["layout"] for scheme in schemes}
    for word, layouts in SPECIAL.items():
        assert any(folder.glob(f"*{word}*.py")) == bool(used & layouts), word
    theirs = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    assert not any(type(module).__module__.startswith("zssvd_pl.") for module in theirs.modules())
    assert kernels_of(theirs) == kernels_of(ours)
    torch.testing.assert_close(theirs(tiny.SAMPLE_IDS).logits, ours(tiny.SAMPLE_IDS).logits)


@pytest.mark.slow
def test_each_folder_of_a_family_that_the_auto_class_lacks_is_loaded_by_its_own_code(fit, tokenizer, tmp_path):
    families.make("llava").save_pretrained(source := tmp_path / "source")
    tokenizer.save_pretrained(source)
    few = [f"--model.name_or_path={source}", "--data.calibration_windows=4", "--trainer.max_epochs=0"]
    packed = ["--config=mixed", "--model.retention=null", "--model.bits_per_weight=6"]
    for name, options in {"factored": [], "packed": packed}.items():
        folder = fit(*options, *few, "--data.generated_share=0", name=name) / "model"
        theirs = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
        torch.testing.assert_close(theirs(tiny.SAMPLE_IDS).logits, zssvd_pl.load(folder)(tiny.SAMPLE_IDS).logits)
