"""Every family that is written from the converter's template, in the real llama.cpp."""

import pytest
import torch

import zssvd_pl
from tests import tiny
from tests.export import ggufs, templated
from tests.export.test_llama_cpp import distance, llama  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def converter(tmp_path_factory):
    return f"--model.gguf_template={templated.lenient_converter(tmp_path_factory.mktemp('llama.cpp') / 'checkout')}"


@pytest.mark.parametrize("family", templated.FAMILIES)
def test_llama_cpp_gives_the_logits_that_were_scored(family, converter, llama, tmp_path):  # noqa: F811
    """llama.cpp rounds the inputs of quantized products to 8 bits, so the sharp test is of the file unpacked."""
    dense = templated.make_model(family)
    size = int(0.7 * sum(w.numel() for name, w in dense.named_parameters() if "vis" not in name)) + 60_000
    source = templated.save(family, tmp_path / "source", dense)
    run = templated.fit(source, tmp_path / "run", converter, f"--model.target_bytes={size}", "--trainer.max_epochs=0")
    file, small = run / "model.gguf", zssvd_pl.load(run / "model", dtype=torch.float32)
    assert 0.9 * size < file.stat().st_size <= size
    assert distance(llama, ggufs.rewritten(file, tmp_path / "plain.gguf", unpack=True), small) < 5e-3
    assert distance(llama, file, small) < distance(llama, file, dense.float()) / 2
    notices = tiny.results_of(run)["notices"]
    print(
        notices,
        sum(bool(s["column_scales"]) for s in small.config.zssvd["layers"].values()),
        len(small.config.zssvd["layers"]),
    )
