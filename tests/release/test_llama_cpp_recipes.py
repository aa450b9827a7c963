"""The bytes of llama.cpp's recipes, against its own quantizer."""

import ctypes

import gguf
import pytest

from tests.export import ggufs
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.release.llama_cpp_recipes import RECIPES, recipe_bytes

pytestmark = pytest.mark.slow
SHAPES = {"intermediate_size": 256, "num_hidden_layers": 16, "head_dim": 64, "vocab_size": ggufs.VOCABULARY}


@pytest.mark.parametrize(
    "changes",
    [{"num_key_value_heads": 1, "tie_word_embeddings": False}, {"intermediate_size": 96}],
    ids=["wide", "short"],
)
def test_every_recipe_takes_what_llama_quantize_says(changes, tmp_path, capfd):
    import llama_cpp

    model = ggufs.make_model("llama", **SHAPES | changes, attention_bias=False, mlp_bias=False)
    dense, structure = ggufs.dense_file(model, ggufs.make_tokenizer(), tmp_path), find_structure(model, embeddings=True)
    norms, lines = sum(4 * weight.numel() for weight in model.parameters() if weight.ndim == 1), []
    listen = llama_cpp.llama_log_callback(lambda _, text, __: lines.append(text.decode()))
    llama_cpp.llama_log_set(listen, None)
    try:
        for name in RECIPES:
            settings = llama_cpp.llama_model_quantize_default_params()
            none = (ctypes.c_void_p * 3)()  # an importance matrix without entries, which a dry run does not read
            settings.ftype, settings.dry_run = gguf.LlamaFileType[f"MOSTLY_{name}"].value, True
            settings.imatrix = ctypes.cast(none, type(settings.imatrix))
            assert not llama_cpp.llama_model_quantize(bytes(dense), b"", ctypes.byref(settings))
            said = float([line for line in lines if "quant size" in line][-1].split("=")[1].split()[0])
            ours = recipe_bytes(name, structure.targets, structure.blocks, model.config) + norms
            assert ours / 2**20 == pytest.approx(said, abs=0.0051), name
    finally:
        llama_cpp.llama_log_set(llama_cpp._logger.llama_log_callback, None)
