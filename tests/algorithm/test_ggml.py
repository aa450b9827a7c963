"""llama.cpp's block types, against the `gguf` library and plain rounding."""

from dataclasses import replace

import gguf
import numpy
import pytest
import torch

from tests.algorithm.test_rounding import cost, problem
from zssvd_pl.algorithm.hessians import Cholesky, Hessians
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import TrainableBlocks
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.layout_zssvd import layout_of


def dequantized(blocks, name):
    if name == "Q2_0":  # the library lacks it: a float16, and then four codes in each byte from its low bits up
        codes = torch.stack([blocks[..., 2:] >> shift & 3 for shift in (0, 2, 4, 6)], -1).flatten(2)
        return ((codes.float() - 1) * blocks[..., :2].contiguous().view(torch.float16)).flatten(1)
    return torch.from_numpy(gguf.dequantize(blocks.flatten(1).numpy(), gguf.GGMLQuantizationType[name]))


def encoded(name, weight, hessians, **changes):
    quantizer = Quantizer.named(name)
    layout = layout_of(*weight.shape, replace(quantizer.scheme, **changes))
    return layout, quantizer.encode([Job(layout, [weight], hessians)])[0]


@pytest.mark.parametrize("name", BLOCK_TYPES)
def test_any_bytes_mean_what_gguf_says_and_are_packed_again(name):
    kind, seeded = BLOCK_TYPES[name], torch.Generator().manual_seed(0)
    blocks = torch.randint(256, (9, 2, kind.size), dtype=torch.uint8, generator=seeded)
    for byte in kind.halves.values():
        blocks[..., byte : byte + 2] = torch.randn(9, 2, 1, generator=seeded).half().view(torch.uint8)
    fields = kind.unpack(blocks)
    assert (kind.block, kind.size) == (
        (64, 18) if name == "Q2_0" else gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[name]]
    )
    torch.testing.assert_close(
        kind.values(fields, Quantizer.named(name).codebook).flatten(1), dequantized(blocks, name)
    )
    assert torch.equal(kind.pack(fields), blocks)


@pytest.mark.parametrize("name", BLOCK_TYPES)
def test_feedback_beats_the_nearest_and_costs_about_what_was_expected(name):
    (weight, hessians), quantizer = problem(3, 512), Quantizer.named(name)
    layout, tensors = encoded(name, weight, hessians)
    paid = cost(dequantized(tensors["weight"], name) - weight, hessians)
    nearest = quantizer.nearest(weight, torch.ones(512))
    assert (nearest - weight).square().mean() < 6 * 4**-layout.bits * weight.square().mean() * (
        2 if "_1" in name else 1
    )
    assert paid < 0.7 * cost(nearest - weight, hessians)
    assert 0.7 < paid / quantizer.expected_errors([layout.scheme], weight, hessians, None)[0] < 2


@pytest.mark.parametrize("name", ["Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0"])
def test_the_search_for_scales_beats_ggufs_own_rounding(name):
    weight = problem(8, 256)[0]
    theirs = dequantized(torch.from_numpy(gguf.quantize(numpy.array(weight), gguf.GGMLQuantizationType[name])), name)
    assert (Quantizer.named(name).nearest(weight, torch.ones(256)) - weight).norm() < (theirs - weight).norm()


@pytest.mark.parametrize("name", ["Q2_K", "Q6_K", "Q4_1", "IQ4_XS", "IQ2_XS"])
def test_zeros_and_weights_of_one_sign(name):
    weight = torch.cat(
        [torch.zeros(1, 256), 5 + torch.rand(1, 256), -5 - torch.rand(1, 256), torch.full((1, 256), 1e-12)]
    )
    layout, tensors = encoded(name, weight, Hessians())
    assert ((layout.product(tensors) - weight).norm(dim=1) <= 0.4 * weight.norm(dim=1) + 1e-6).all()


def test_blocks_in_another_order_of_columns_are_those_of_the_matrix_in_that_order():
    (weight, hessians), places = problem(6, 96), torch.arange(96).view(2, 3, 16).transpose(0, 1).flatten()
    layout, tensors = encoded("Q4_0", weight, hessians, column_scales="own", column_order=(0, 3, 1, 4, 2, 5))
    reordered = hessians._replace(input=Cholesky(matrix=hessians.input.hessian(weight[0])[places][:, places]))
    plain, same = encoded("Q4_0", weight[:, places], reordered, column_scales="own")
    torch.testing.assert_close(layout.product(tensors)[:, places], plain.product(same), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("order", [None, (0, 2, 1, 3)])
def test_training_finds_the_scales_of_least_squares(order):
    weight, hessians = problem(6, columns := 64 if order else 32)
    layout, tensors = encoded("Q4_0", weight, hessians, column_scales="own", column_order=order)
    wanted = layout.product(tensors) * torch.linspace(0.9, 1.1, columns) * torch.linspace(1.1, 0.9, 6)[:, None]
    if order:  # the first block has the first and the third run
        wanted.view(6, 2, 2, 16)[:, :, 0] *= torch.linspace(0.95, 1.05, 6)[:, None, None]
    trainable = TrainableBlocks(layout)
    state = trainable.start(tensors, weight, None)
    for number in range(1, 301):
        gradients, rate = [state["weight"] - wanted], 1e-2 * (1 - number / 301)
        slope = trainable.input_slope(state, gradients)
        trainable.step(state, gradients, rate, number)
        trainable.step_input(state, slope, rate, number)
    torch.testing.assert_close(layout.product(trainable.finish(state, torch.float32)), wanted, rtol=0.01, atol=0)
