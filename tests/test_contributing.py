import re
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import zssvd_pl
from tests import tiny
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.export.base import Exporter
from zssvd_pl.portable.kernel_zssvd import Kernel
from zssvd_pl.portable.layout_zssvd import Layout


@pytest.fixture
def names(monkeypatch):
    """What the page's examples define."""
    for seam in (Layout, Quantizer, Exporter, Kernel):
        monkeypatch.setattr(seam, "known", dict(seam.known))
    page, names = (Path(__file__).parents[1] / "docs/contributing.md").read_text(), {"__name__": "zssvd_pl"}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    return names


def test_a_quantizer_an_exporter_and_a_kernel(names, fit):
    options = ["--config=mixed", "--model.storage=Quantized", "--model.storage.quantizers=symmetric4,Q8_0"]
    options += ["--model.format=one-file", "--model.retention=null", "--model.bits_per_weight=6.2"]
    run = fit(*options, "--model.exclude=[down_proj]", "--data.calibration_windows=8", "--trainer.max_epochs=1")
    model, reported = zssvd_pl.load(run / "model", widen=True), tiny.results_of(run)
    schemes = {name: scheme["quantizer"] for name, scheme in model.config.zssvd["layers"].items()}
    assert set(schemes.values()) == {"symmetric4", "Q8_0"} and reported["sizes"]["bits_per_weight"] <= 6.2
    assert all(
        own == schemes[re.sub("[kv]_proj", "q_proj", name).replace("up_", "gate_")] for name, own in schemes.items()
    )
    assert (
        sum(part.nbytes for part in load_file(run / "layers.safetensors").values()) == reported["sizes"]["matrix_bytes"]
    )
    assert "kernel=unpacked" in repr(model) and "kernel=unpacked" not in repr(zssvd_pl.load(run / "model"))
    exported = tiny.perplexities(run)[reported["exported_iteration"]]
    assert tiny.plain_perplexity(model) == pytest.approx(exported, rel=1e-4)
    assert exported == pytest.approx(reported["dense"]["other"], rel=0.05)
    few = tiny.scored_windows()[:1]
    torch.testing.assert_close(model(few).logits, model(tiny.scored_windows()).logits[:1], atol=1e-4, rtol=1e-4)


def test_a_choice_and_a_layout(names, trained, tokenizer, tmp_path):
    choices = {"whitening": names["RootMeanSquare"](exponent=0.4), "storage": zssvd_pl.Factored(layout="half")}
    data = {"seq_len": 32, "calibration_windows": 8, "evaluation": [[tiny.OTHER_TEXT]], "evaluation_windows": 5}
    zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], 0.3, iterations=1, output_dir=tmp_path, **choices, **data)
    stored = [tensor for name, tensor in tiny.tensors_of(tmp_path / "model").items() if "_proj" in name]
    assert sum(tensor.nbytes for tensor in stored) == tiny.results_of(tmp_path)["sizes"]["target_bytes"]
    assert torch.int16 in {tensor.dtype for tensor in stored}
    module = zssvd_pl.ZSSVDModule.load_from_checkpoint(
        tmp_path / "checkpoints/last.ckpt", model=trained, tokenizer=tokenizer
    )
    reported = tiny.perplexities(tmp_path, "text")
    assert tiny.plain_perplexity(module) == pytest.approx(reported[-1], rel=1e-4)
    exported = reported[tiny.results_of(tmp_path)["exported_iteration"]]
    assert tiny.plain_perplexity(zssvd_pl.load(tmp_path / "model")) == pytest.approx(exported, rel=1e-4)


def test_a_correction(names, trained, tokenizer):
    options = {"seq_len": 32, "calibration_windows": 8, "correction": names["RestoreFirst"](), "export": "last"}
    first, third = (zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], 0.3, iterations=n, **options) for n in (0, 2))
    assert list(third.config.zssvd["layers"]) == list(first.config.zssvd["layers"])[2:]
