"""The vLLM plugin's parts that need no vLLM."""

import json
from dataclasses import replace

import pytest
import torch
from zssvd_vllm.cutting import _CUTS
from zssvd_vllm.experts import Experts
from zssvd_vllm.pieces import Piece
from zssvd_vllm.portable.layout_zssvd import Scheme, schemes_as_json, schemes_from_json
from zssvd_vllm.portable.plugin_zssvd import servable_schemes

import zssvd_pl
from tests import layouts, tiny
from zssvd_pl.portable.catalogue_zssvd import LAYOUTS

ENCODED = {}


def piece_of(scheme, shape, rows, columns, dtype=torch.float32):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    if (key := str((scheme, shape))) not in ENCODED:
        ENCODED[key] = layouts.encoded(matrix, scheme) if scheme else (None, {"weight": matrix})
    layout, tensors = ENCODED[key]
    piece = Piece(
        "layer", scheme and Scheme.from_json(scheme.as_json()), shape, rows, columns, torch.empty(0, dtype=dtype)
    )
    for name, part in tensors.items():
        piece.receive(name, part)
    piece.finish(widen=False)
    return piece, layout.product(tensors) if scheme else matrix, sum(part.nbytes for part in tensors.values())


@pytest.mark.parametrize(
    "scheme", [None, *layouts.SCHEMES], ids=lambda scheme: layouts.name_of(scheme) if scheme else "dense"
)
@pytest.mark.parametrize("shape", [(384, 192), (192, 384)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.03)])
def test_each_of_four_ranks_computes_its_part(scheme, shape, dtype, tolerance):
    high, wide = (size // 4 for size in shape)
    cuts = [([range(rank * high, (rank + 1) * high)], range(shape[1])) for rank in range(4)]
    cuts += [([range(shape[0])], range(rank * wide, (rank + 1) * wide)) for rank in range(4)]
    cuts.append(([range(5, 9), range(60, 70)], range(shape[1])))  # of joined queries and keys
    tolerance = max(
        tolerance, 5e-4 if scheme and "row_group" in scheme.as_json() else 0
    )  # its levels have 16 bits in C
    for rows, columns in cuts:
        piece, matrix, whole = piece_of(scheme, shape, rows, columns, dtype)
        x = torch.randn(40, len(columns)).to(dtype)
        expected = x.float() @ matrix[[row for some in rows for row in some]][:, columns].T
        assert (piece(x) - expected).norm() < tolerance * expected.norm()
        assert (piece(x[:2]) - expected[:2]).norm() < max(tolerance, 0.015) * expected[:2].norm()  # rounded inputs
        assert sum(part.untyped_storage().nbytes() for part in piece.state_dict().values()) <= whole


@pytest.mark.parametrize("scheme", [layouts.packed(5), layouts.trellis(3, row_group=1)], ids=layouts.name_of)
def test_embeddings_are_looked_up_in_a_ranks_own_rows(scheme):
    piece, matrix, _ = piece_of(replace(scheme, tied="lm_head"), (100, 64), [range(70, 100)], range(64))
    torch.testing.assert_close(piece.lookup(torch.tensor([29, 0])), matrix[[99, 70]])


@pytest.mark.parametrize(
    "schemes", [layouts.SCHEMES[-4:], [layouts.packed(4)] * 4 + [None] * 4], ids=["all", "dense down"]
)
@torch.no_grad()
def test_two_ranks_experts_add_up_to_transformers(schemes, tmp_path):
    dense = tiny.make_model("mixtral", hidden_size=64, intermediate_size=128, num_hidden_layers=1)
    layouts.with_layouts(dense, [None] * 4 + schemes).save_pretrained(tmp_path)
    model, name = zssvd_pl.load(tmp_path), "model.layers.0.mlp.experts"
    x, weights, chosen = torch.randn(40, 64), torch.rand(40, 2), torch.rand(40, 4).topk(2).indices
    ranks = [
        Experts(name, schemes_from_json(model.config.zssvd["layers"]), 4, 64, 128, range(s, s + 64), x) for s in (0, 64)
    ]
    for rank in ranks:
        for key, tensor in tiny.tensors_of(tmp_path).items():
            if ".experts." in key:
                rank.receive(key.partition(".experts.")[2], tensor)
        for piece in rank.held:
            piece.finish(widen=False)
    right = model.get_submodule(name)(x, chosen, weights)
    assert (sum(rank(x, weights, chosen) for rank in ranks) - right).norm() < 0.01 * right.norm()


def test_every_layout_can_be_cut():
    shipped = {kind.name for kind in LAYOUTS} - {"ggml", "exl3", "affine", "fp4", "fp8", "sliced"}
    assert shipped == _CUTS.keys() - {"plain"} == {scheme.layout for scheme in layouts.SCHEMES}


@pytest.mark.parametrize("width", [2, 63], ids=["some keep nothing", "some keep all"])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_ranks_of_a_pruned_layer_add_its_offset_once(width, axis):
    scheme, x = layouts.PrunedScheme.keeping(width, axis, offset=True), torch.randn(3, 64)
    quarters = [range(start, start + 16) for start in range(0, 64, 16)]
    whole = piece_of(scheme, (64, 64), [range(64)], range(64))[0](x)
    torch.testing.assert_close(
        sum(piece_of(scheme, (64, 64), [range(64)], own)[0](x[:, own]) for own in quarters), whole
    )
    torch.testing.assert_close(
        torch.cat([piece_of(scheme, (64, 64), [own], range(64))[0](x) for own in quarters], 1), whole
    )


def test_a_damaged_model_is_refused():
    piece = Piece("layer", layouts.SCHEMES[0], (64, 32), [range(64)], range(32), torch.empty(0))
    with pytest.raises(ValueError, match=r"layer\.weight is not what"):
        piece.receive("weight", torch.zeros(32, 24))
    piece.receive("weight", torch.zeros(24, 32))
    with pytest.raises(ValueError, match=r"lacks layer\.left"):
        piece.finish(widen=False)


def test_which_models_are_served(finished):
    config = json.loads((finished / "model/config.json").read_text())
    assert config["compression_config"] == {"quant_method": "zssvd"}
    assert schemes_as_json(servable_schemes(config)) == config["zssvd"]["layers"]
    tables = {"format_version": 2, "layers": {"model.embed_tokens": layouts.packed(4).as_json()}}
    for change, words in [
        ({"model_type": "gpt_neox"}, "cannot serve gpt_neox"),
        ({"zssvd": config["zssvd"] | {"format_version": 99}}, "upgrade"),
        ({"zssvd": {"format_version": 3, "layers": {"lm_head": {"layout": "ggml"}}}}, "llama.cpp"),
        ({"zssvd": {"format_version": 4, "layers": {"lm_head": {"layout": "fp4"}}}}, "folder `vllm`"),
        ({"zssvd": {"format_version": 5, "layers": {"lm_head": {"layout": "exl3"}}}}, "folder `exl3`"),
        ({"zssvd": {"format_version": 4, "layers": {"lm_head": {"layout": "sliced"}}}}, "shortcuts"),
        ({"model_type": "gemma2", "zssvd": tables}, "tables false"),
    ]:
        with pytest.raises(ValueError, match=words):
            servable_schemes(config | change)


@pytest.mark.parametrize(("architecture", "is_served"), [("llama", True), ("gpt_neox", False)])
def test_only_a_model_that_is_served_gets_the_command(architecture, is_served, fit, tokenizer, tmp_path, capsys):
    tiny.make_model(architecture).save_pretrained(source := tmp_path / "source")
    tokenizer.save_pretrained(source)
    run = fit(f"--model.name_or_path={source}", "--trainer.max_epochs=0", "--data.calibration_windows=8")
    assert ("vllm serve" in capsys.readouterr().err) == ("vllm serve" in (run / "model/README.md").read_text())
    assert ("vllm serve" in (run / "model/README.md").read_text()) == is_served
