import pytest
import torch

from zssvd_pl import Factored, Pivoted, Remapped
from zssvd_pl.portable.codec_factors_zssvd import Factors, pivot_rows
from zssvd_pl.portable.layout_zssvd import Scheme, layout_of
from zssvd_pl.portable.linear_zssvd import CompressedLinear

STORAGES = [Factored(), Factored(bits=8), Pivoted(), Pivoted(bits=8), Remapped()]
SHAPES = [(48, 80), (80, 48), (48, 48)]


def factors(rows, columns, rank):
    torch.manual_seed(rows + rank)
    return Factors(
        torch.randn(rows, rank) * torch.logspace(0, -2, rank), torch.randn(rank, columns) * torch.rand(columns)
    )


def layout(storage, shape, rank):
    return layout_of(*shape, Scheme(layout=storage.layout if rank else "dense", rank=rank, bits=storage.bits))


def layer_of(storage, tensors, shape, rank, dtype):
    layer = CompressedLinear(
        layout(storage, shape, rank), tensors, torch.nn.Parameter(torch.ones(shape[0], dtype=dtype)), dtype
    )
    layer.select_kernel()
    return layer


@pytest.mark.parametrize("storage", STORAGES, ids=str)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("rank", [1, 16, 21])
def test_the_size_is_the_real_one_and_the_layer_is_the_product(storage, shape, dtype, rank):
    pair = factors(*shape, rank)
    own = layout(storage, shape, rank)
    tensors = own.encode(pair[::-1], dtype)
    assert sum(tensor.nbytes for tensor in tensors.values()) == own.size(dtype.itemsize)
    tolerance = 1e-5 if dtype == torch.float32 and "weight_scale" not in tensors else 0.04
    assert (own.product(tensors) - pair.product()).norm() <= tolerance * pair.product().norm()
    for tokens in (1, 20):  # few and many tokens take different paths
        x = torch.randn(2, tokens, shape[1])
        with torch.no_grad():
            y = layer_of(storage, tensors, shape, rank, dtype)(x.to(dtype))
        expected = x @ own.product(tensors).T + 1
        assert (y - expected).norm() <= (1e-5 if dtype == torch.float32 else 0.03) * expected.norm()


def test_a_dense_matrix_in_8_bits():
    storage, weight, x = Factored(bits=8), factors(48, 80, 40).product(), torch.randn(3, 80)
    tensors = layout(storage, (48, 80), None).encode([weight], torch.float32)
    assert sum(tensor.nbytes for tensor in tensors.values()) == storage.candidates(48, 80, 4).sizes[-1]
    assert (layer_of(storage, tensors, (48, 80), None, torch.float32)(x) - 1 - x @ weight.T).norm() < 0.02 * (
        x @ weight.T
    ).norm()


def test_the_papers_counts():
    assert layout(Factored(), (100, 40), 10).size(2) == 2 * 10 * 140
    assert layout(Pivoted(), (100, 40), 10).size(2) == 2 * 10 * (140 - 10) + 4 * 100
    assert (
        layout(Remapped(), (100, 40), 11).size(2) - layout(Remapped(), (100, 40), 10).size(2) == 2 * 100 + 2
    )  # and one scale
    assert Factored().candidates(60, 60, 2).ranks[-1] == 29


@pytest.mark.parametrize(
    ("storage", "shape", "step"),
    [
        (Pivoted(), (1536, 512), 16),
        (Pivoted(), (511, 1536), 1),
        (Pivoted(rank_multiple=1), (1536, 512), 1),
        (Pivoted(rank_multiple=8), (100, 64), 8),
        (Factored(), (1536, 512), 1),
        (Factored(rank_multiple=None), (1536, 512), 16),
    ],
    ids=str,
)
def test_which_ranks_are_allowed(storage, shape, step):
    assert storage.candidates(*shape, 2).ranks[:3] == [step, 2 * step, 3 * step]


@pytest.mark.parametrize("storage", STORAGES, ids=str)
def test_zero_factors_stay_zero(storage):
    own = layout(storage, (9, 7), 3)
    assert not own.product(own.encode([torch.zeros(3, 7), torch.zeros(9, 3)], torch.float16)).any()


@pytest.mark.parametrize("seed", range(5))
def test_pivot_coefficients_are_exact_and_small(seed):
    left = factors(60 + seed, 1, 25).left
    left[:, seed] *= seed  # one of the cases has lower rank
    order, coefficients = pivot_rows(left)
    assert sorted(order.tolist()) == list(range(len(left)))
    torch.testing.assert_close(coefficients @ left[order[:25]], left[order[25:]])
    assert coefficients.abs().max() < 1.05
