"""The vLLM plugin's parts that need no vLLM."""

import json

import pytest
import torch
from zssvd_vllm.cutting import _CUTS
from zssvd_vllm.pieces import Piece
from zssvd_vllm.support import servable_forms

from tests import layouts
from zssvd_pl.portable.catalogue_zssvd import LAYOUTS


def piece_of(form, shape, rows, columns, dtype=torch.float32):
    torch.manual_seed(0)
    matrix = torch.randn(shape)
    layout, parts = layouts.encoded(matrix, form) if form else (None, {"weight": matrix})
    piece = Piece("layer", form, shape, rows, columns, torch.empty(0, dtype=dtype))
    for name, part in parts.items():
        piece.receive(name, part)
    piece.finish(widen=False)
    return piece, layout.product(parts) if form else matrix, sum(part.nbytes for part in parts.values())


@pytest.mark.parametrize("form", [None, *layouts.FORMS], ids=lambda form: layouts.name_of(form or {}))
@pytest.mark.parametrize("shape", [(384, 192), (192, 384)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.03)])
def test_each_of_four_ranks_computes_its_part(form, shape, dtype, tolerance):
    high, wide = (size // 4 for size in shape)
    cuts = [([range(rank * high, (rank + 1) * high)], range(shape[1])) for rank in range(4)]
    cuts += [([range(shape[0])], range(rank * wide, (rank + 1) * wide)) for rank in range(4)]
    cuts.append(([range(5, 9), range(60, 70)], range(shape[1])))  # of joined queries and keys
    for rows, columns in cuts:
        piece, matrix, whole = piece_of(form, shape, rows, columns, dtype)
        x = torch.randn(40, len(columns)).to(dtype)
        expected = x.float() @ matrix[[row for some in rows for row in some]][:, columns].T
        assert (piece(x) - expected).norm() < tolerance * expected.norm()
        assert (piece(x[:2]) - expected[:2]).norm() < max(tolerance, 0.015) * expected[:2].norm()  # rounded inputs
        assert sum(part.untyped_storage().nbytes() for part in piece.state_dict().values()) <= whole


def test_embeddings_are_looked_up_in_a_ranks_own_rows():
    piece, matrix, _ = piece_of(layouts.packed(5) | {"tied": "lm_head"}, (100, 64), [range(64, 100)], range(64))
    torch.testing.assert_close(piece.lookup(torch.tensor([35, 0])), matrix[[99, 64]])


def test_every_layout_can_be_cut():
    shipped = {kind.name for kind in LAYOUTS} - {"ggml"}
    assert shipped == _CUTS.keys() - {"plain"} == {form["layout"] for form in layouts.FORMS}


def test_a_damaged_model_is_refused():
    piece = Piece("layer", layouts.FORMS[0], (64, 32), [range(64)], range(32), torch.empty(0))
    with pytest.raises(ValueError, match=r"layer\.weight is not what"):
        piece.receive("weight", torch.zeros(32, 24))
    piece.receive("weight", torch.zeros(24, 32))
    with pytest.raises(ValueError, match=r"lacks layer\.left"):
        piece.finish(widen=False)


def test_which_models_are_served(finished):
    config = json.loads((finished / "model/config.json").read_text())
    assert config["compression_config"] == {"quant_method": "zssvd"}
    assert servable_forms(config) == config["zssvd"]["layers"]
    tables = {"format_version": 2, "layers": {"model.embed_tokens": layouts.packed(4)}}
    for change, words in [
        ({"model_type": "gpt_neox"}, "cannot serve gpt_neox"),
        ({"zssvd": config["zssvd"] | {"format_version": 99}}, "upgrade"),
        ({"zssvd": {"format_version": 3, "layers": {"lm_head": {"layout": "ggml"}}}}, "llama.cpp"),
        ({"model_type": "gemma2", "zssvd": tables}, "tables false"),
    ]:
        with pytest.raises(ValueError, match=words):
            servable_forms(config | change)
