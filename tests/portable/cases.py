"""Random packed layers of any shape, for the kernels' property tests. Any bytes are valid codes."""

import random

import torch

from zssvd_pl.portable.codec_packing_zssvd import encode_scales
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.portable.layout_trellis_zssvd import GROUPS, TrellisLayout


def random_layer(seed, most_rows=150):
    pick, seeded = random.Random(seed), torch.Generator().manual_seed(seed)
    group, rotated = pick.choice([32, 64, 64, 64, 96, 128]), pick.random() < 0.5
    rotated = rotated and group != 96
    columns = pick.choice([256, 512, 768, 576, pick.randint(1, 600)])
    columns = -(-columns // group) * group if rotated else columns
    rank = pick.choice([0, 0, pick.randint(1, 70)])
    rows = pick.choice([128, pick.randint(1, most_rows)])
    layout = PackedLayout.of_key([rows, columns, rank, 2 + seed % 7, group, pick.random() < 0.7, rotated])
    return layout, random_tensors(layout, seeded)


def random_tensors(layout, seeded, divisor=None):
    grid = encode_scales(torch.tensor([0.4, 1.7]) / (divisor or 2**layout.bits))[1]
    return {
        name: grid.clone() if name.endswith("grid") else torch.randint(256, shape, generator=seeded, dtype=torch.uint8)
        for name, (shape, _) in layout.shapes().items()
    }


def random_trellis(seed, most_rows=150):
    pick, seeded = random.Random(seed), torch.Generator().manual_seed(seed)
    shape = pick.randint(8, most_rows), pick.choice([256, 576, pick.randint(8, 600)])
    scheme = pick.choice([0, 0, 16, 48]), pick.randint(16, 96), pick.choice(GROUPS), pick.choice(GROUPS)
    layout = TrellisLayout.of_key([*shape, *scheme])
    tensors = random_tensors(layout, seeded, 1)
    return layout, tensors | {"code": torch.tensor([pick.randrange(17, 2048, 2) << 4, pick.randint(8000, 16383)])}


def inputs(layout, tokens, seed=0):
    return torch.randn(tokens, layout.columns, generator=torch.Generator().manual_seed(seed))


def assert_product(found, x, layout, tensors, tolerance):
    """Against the float64 product with the matrices that plain torch unpacks."""
    right = x.double()
    for matrix in layout.matrices(tensors, torch.float64):
        scale, right = right.norm() * matrix.norm() / matrix.shape[1] ** 0.5, right @ matrix.T
    assert found.shape == right.shape and found.dtype == x.dtype
    assert (found - right).norm() <= tolerance * max(scale, right.norm()), layout.key
