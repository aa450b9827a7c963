"""Finding a template's rows among a model's matrices, against tensors that were put together in a known way."""

import pytest
import torch

from zssvd_pl.export.gguf.template.rows import RowIndex
from zssvd_pl.portable.layout_ggml_zssvd import column_places


def matrices(seed, columns=64):
    generator = torch.Generator().manual_seed(seed)
    return {name: torch.randn(12, columns, generator=generator) for name in "abc"}, generator


def rebuilt(placement, held, shape):
    tensor = torch.zeros(shape)
    for layer, places, rows, factors in placement.pieces:
        tensor[places] = held[layer][rows] * (1 if factors is None else factors[:, None])
    return tensor[:, column_places(placement.column_order, shape[1], "cpu")] if placement.column_order else tensor


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("seed", range(20))
def test_shuffled_rows_with_twins_are_each_given_out_once(seed, dtype):
    held, generator = matrices(seed)
    held["a"][3] = held["a"][7] = held["b"][seed % 12] = held["c"][0]
    held["a"][5] = held["c"][11] = 0
    index, given = RowIndex(held), []
    for names in ("c", "ab"):
        rows = torch.cat([held[name] for name in names])
        tensor = rows[torch.randperm(len(rows), generator=generator)].to(dtype)
        placement = index.place(tensor)
        assert torch.equal(rebuilt(placement, held, tensor.shape).to(dtype), tensor)
        assert {piece.layer for piece in placement.pieces} == set(names)
        given += [(piece.layer, row) for piece in placement.pieces for row in piece.rows.tolist()]
    assert sorted(given) == [(name, row) for name in "abc" for row in range(12)]


def test_equal_experts_keep_their_order():
    held = dict.fromkeys("abc", matrices(0)[0]["a"].bfloat16())
    index = RowIndex(held)
    for start in (0, 6):  # gate, and then up
        pieces = index.place(torch.cat([matrix[start : start + 6] for matrix in held.values()])).pieces
        found = [(piece.layer, piece.places.tolist(), piece.rows.tolist()) for piece in pieces]
        assert found == [(n, [*range(6 * i, 6 * i + 6)], [*range(start, start + 6)]) for i, n in enumerate("abc")]


def test_columns_in_another_order_factors_and_padding():
    held, generator = matrices(0, 48)
    held["a"][:, 3] = held["a"][:, 20] = 0
    regrouped = held["a"].view(12, 2, 3, 8).transpose(1, 2).flatten(1).bfloat16()
    assert RowIndex(held).place(regrouped).column_order == (0, 3, 1, 4, 2, 5)
    factors = torch.rand(12, 1, generator=generator) + 0.1
    scaled = torch.cat([held["b"] * factors, torch.zeros(4, 48)]).bfloat16()
    placement = RowIndex(held).place(scaled)
    torch.testing.assert_close(placement.pieces[0].factors, factors[:, 0], rtol=3e-3, atol=0)
    torch.testing.assert_close(rebuilt(placement, held, scaled.shape), scaled.float(), rtol=1e-2, atol=0)


def test_other_weights_are_not_found():
    held, generator = matrices(0)
    one_row, same_signs = held["a"].clone(), held["a"] * (1 + 0.1 * torch.rand(12, 64, generator=generator))
    one_row[4] = torch.randn(64, generator=generator)
    each_row_shuffled = torch.stack([row[torch.randperm(64, generator=generator)] for row in held["a"]])
    for tensor in (one_row, same_signs, each_row_shuffled, held["a"][:, :32], torch.zeros(3, 64)):
        assert RowIndex(held).place(tensor.bfloat16()) is None
