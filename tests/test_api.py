import copy
import types

import pytest
import torch

import zssvd_pl
from tests import tiny

OPTIONS = {"seq_len": tiny.SEQ_LEN, "calibration_windows": 41, "held_back_windows": 7, "batch_size": 8}


def test_compress_is_the_command_and_leaves_its_input_alone(trained, tokenizer, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = copy.deepcopy(trained.state_dict())
    model = zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], retention=0.6, iterations=2, **OPTIONS)
    torch.testing.assert_close(model.state_dict(), zssvd_pl.load(finished / "model").state_dict())
    for parameter in model.parameters():
        parameter.data.zero_()
    torch.testing.assert_close(trained.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in trained.parameters())
    assert not hasattr(trained.config, "zssvd") and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_compress_works_where_gradients_are_switched_off(trained, tokenizer):
    options = {"recipe": "best", "iterations": 1, **OPTIONS, "calibration_windows": 5, "save_statistics": False}
    expected = zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], **options).state_dict()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(
                zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], **options).state_dict(), expected
            )
            assert not torch.is_grad_enabled()


def test_bad_options(trained, tokenizer):
    for options, words in (({"seq_length": 5}, "Did you mean seq_len"), ({"recipe": "ddp"}, "zssvd fit")):
        with pytest.raises(zssvd_pl.ZSSVDError, match=words):
            zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], **options)
    with pytest.raises(zssvd_pl.ZSSVDError, match="LlamaModel is not a causal"):
        zssvd_pl.compress(trained.model, tokenizer, [tiny.TEXT])


def test_kernels_that_bypass_the_layers_are_taken_off_the_copy(trained, tokenizer):
    def fused(self, x):
        gate, up, down = (layer.weight for layer in (self.gate_proj, self.up_proj, self.down_proj))
        return (self.act_fn(x @ gate.T) * (x @ up.T)) @ down.T

    options = {**OPTIONS, "iterations": 0, "calibration_windows": 8}
    model = copy.deepcopy(trained)
    for block in model.model.layers:
        block.mlp.forward = types.MethodType(fused, block.mlp)  # as `kernels.kernelize` does
    model._use_kernels = True
    results = [zssvd_pl.compress(source, tokenizer, [tiny.TEXT], 0.6, **options) for source in (model, trained)]
    torch.testing.assert_close(*(result(tiny.SAMPLE_IDS).logits for result in results))
    assert model.use_kernels and model.model.layers[0].mlp.forward.__func__ is fused


def test_a_device_that_lightning_cannot_drive_is_refused(trained, tokenizer):
    with pytest.raises(zssvd_pl.ZSSVDError, match="no accelerator for the device meta"):
        zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], device="meta")
