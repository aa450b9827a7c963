"""Every recipe in the README as it ships, and its result in the runtime that it is for."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM

from benchmarks.unpacking import unpacked_model
from tests import shipped, tiny
from tests.export import ggufs
from zssvd_pl import recipes


def test_no_recipe_of_the_readme_is_left_out():
    named = set(re.findall(r"(?:--config |`)(\w+)", (Path(__file__).parents[1] / "README.md").read_text()))
    assert named.intersection(recipes.names()) - {"fsdp"} == shipped.SIZES.keys()


def in_llama_cpp(file):
    import llama_cpp

    model = llama_cpp.Llama(str(file), n_ctx=64, n_threads=1, n_threads_batch=1, logits_all=True, verbose=False)

    def logits_of(ids):
        model.reset(), model.eval(ids.tolist())
        return torch.tensor(model.scores[: len(ids)])

    return lambda windows: SimpleNamespace(logits=torch.stack([logits_of(ids) for ids in windows]))


@pytest.mark.slow
@pytest.mark.parametrize("recipe", shipped.SIZES)
def test_the_result_has_the_kl_that_was_reported(recipe, tmp_path):
    """`make serve-check` gives that of `vllm` to vLLM itself."""
    run, dense = shipped.run_as_shipped(recipe, tmp_path)
    results = tiny.results_of(run)
    reported = results["iterations"][results["exported_iteration"]]["kl"]["other"]
    if recipe == "gguf":  # llama.cpp rounds the inputs of quantized products, which adds a little
        assert tiny.plain_kl_and_top1(in_llama_cpp(run / "model.gguf"), dense)[0] == pytest.approx(reported, rel=0.05)
        loaded = in_llama_cpp(ggufs.rewritten(run / "model.gguf", tmp_path / "plain.gguf", unpack=True))
    elif recipe in ("mlx", "nvfp4"):
        loaded = unpacked_model(run / ("mlx" if recipe == "mlx" else "vllm"))
    else:
        loaded = AutoModelForCausalLM.from_pretrained(
            run / ("vllm" if recipe in ("vllm", "fp8") else "model"), trust_remote_code=True
        )
    assert tiny.plain_kl_and_top1(loaded, dense)[0] == pytest.approx(reported, rel=2e-3)
