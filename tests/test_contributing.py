import re
from pathlib import Path

import pytest
import torch

import zssvd_pl
from tests import tiny
from zssvd_pl.portable.layouts_zssvd import Layout


def test_the_worked_examples(trained, tokenizer, tmp_path, monkeypatch):
    monkeypatch.setattr(Layout, "known", dict(Layout.known))
    page, names = (Path(__file__).parents[1] / "docs/contributing.md").read_text(), {"__name__": "zssvd_pl"}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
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
