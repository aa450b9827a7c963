"""Packed layers on the 4-bit kernel, against float32 products with the matrices that their files stand for."""

import copy
import pickle

import pytest
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import layouts, tiny
from zssvd_pl.evaluation.throughput import held_size
from zssvd_pl.model.source.dense import stored_size
from zssvd_pl.portable import kernel_int4_zssvd, kernel_repacked_zssvd
from zssvd_pl.portable.kernel_zssvd import Kernel
from zssvd_pl.portable.linear_zssvd import CompressedLinear

WIDE = {"hidden_size": 128, "intermediate_size": 256}
SCHEMES = [*(layouts.packed(bits) for bits in range(2, 9)), layouts.packed(3, 40), layouts.merged(layouts.packed(4))]


@pytest.fixture(autouse=True)
def _only_int4(monkeypatch):
    monkeypatch.setattr(Kernel, "known", {"int4": Kernel.known["int4"]})


def layer_and_matrix(scheme, shape=(300, 200), widen=False):
    torch.manual_seed(0)
    layout, tensors = layouts.encoded(torch.randn(shape) * torch.rand(shape[1]), scheme, torch.bfloat16)
    layer = CompressedLinear(layout, tensors, dtype=torch.bfloat16).eval()
    layer.widen = widen
    layer.select_kernel()
    return layer, layout.product(tensors), tensors


def assert_near(actual, expected):
    assert actual.shape == expected.shape
    assert (actual.float() - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("scheme", SCHEMES, ids=layouts.name_of)
@pytest.mark.parametrize("widen", [False, True])
def test_products_gradients_and_the_way_back(scheme, widen, monkeypatch):
    monkeypatch.setattr(kernel_repacked_zssvd, "PIECE_NUMBERS", 1)
    layer, matrix, tensors = layer_and_matrix(scheme, widen=widen)
    for shape in ((1, 200), (2, 3, 200), (50, 200)):
        x = torch.randn(shape).bfloat16()
        assert_near(layer(x), x.float() @ matrix.T)
    assert layer.weight.numel() == 0 and layer(x[:0]).shape == (0, 300)
    assert_near(layer(x.requires_grad_()).sum(0), x.float().sum(0) @ matrix.T)
    assert_near(torch.autograd.grad(layer(x).sum(), x)[0][0], matrix.sum(0))
    torch.testing.assert_close(dict(layer.state_dict()), tensors, atol=0, rtol=0)


@pytest.mark.parametrize("scheme", [layouts.packed(4, rotated=True), layouts.packed(3, 40, 64, False, True)], ids=str)
@pytest.mark.parametrize("tokens", [1, 50])
def test_rotated_groups(scheme, tokens):
    (layer, matrix, _), x = layer_and_matrix(scheme, (100, 128)), torch.randn(tokens, 128).bfloat16()
    assert_near(layer(x), x.float() @ matrix.T)


@pytest.mark.parametrize("bits", [3, 4])
@torch.no_grad()
def test_a_repacked_layer_compiles_without_a_break(bits):
    (layer, _, _), x = layer_and_matrix(layouts.packed(bits, rotated=True), (64, 64)), torch.randn(1, 64).bfloat16()
    expected = layer(x)
    assert torch.equal(torch.compile(layer, backend="eager", fullgraph=True)(x), expected)


def test_a_kernel_of_another_order_is_understood(monkeypatch):
    """As on a GPU: nothing is known of its order, but that it is the same in each block of rows."""
    shuffle = torch.randperm(64 * 32, generator=torch.Generator().manual_seed(0))

    def native(self, codes):
        mixed = codes.reshape(-1, 64 * 32)[:, shuffle]
        return (mixed[:, ::2] << 4 | mixed[:, 1::2]).contiguous().view(torch.int32).view(-1, 2, 16)

    monkeypatch.setattr(kernel_int4_zssvd.Int4Kernel, "_native", native)
    kernel, codes = (
        kernel_int4_zssvd.Int4Kernel(torch.device("cpu"), 32, 32),
        torch.randint(16, (192, 32), dtype=torch.uint8),
    )
    assert torch.equal(kernel.transposed(kernel.repack(codes)), codes.T)
    assert kernel.native(kernel.repack(codes)).shape == (24, 2, 16)


def test_a_kernel_that_computes_something_else_is_not_used(monkeypatch):
    multiply = kernel_int4_zssvd.Int4Kernel.multiply
    monkeypatch.setattr(kernel_int4_zssvd.Int4Kernel, "multiply", lambda *arguments: multiply(*arguments).flip(1))
    monkeypatch.setattr(kernel_repacked_zssvd, "int4_kernel", kernel_int4_zssvd.int4_kernel.__wrapped__)
    layer, matrix, _ = layer_and_matrix(layouts.packed(4))
    x = torch.randn(1, 200).bfloat16()
    assert_near(layer(x), x.float() @ matrix.T)
    assert layer.weight.numel()


@pytest.mark.parametrize("way", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer)), torch.nn.Module.float])
def test_the_order_of_the_kernel_is_never_handed_on(way):
    layer, matrix, tensors = layer_and_matrix(layouts.packed(4))
    with torch.inference_mode():
        layer(torch.ones(1, 200).bfloat16())
    other = way(layer)
    assert torch.equal(other.__getstate__()["_parameters"]["weight"], tensors["weight"])
    assert other.__getstate__()["_modules"] == {"kernel": None}
    torch.testing.assert_close(other.float()(torch.eye(200)), matrix.T)


def test_new_tensors_replace_repacked_ones():
    (layer, matrix, _), x = layer_and_matrix(layouts.packed(4)), torch.randn(1, 200).bfloat16()
    layer(x)
    layer.load_state_dict(layouts.encoded(-matrix, layouts.packed(4))[1])
    assert torch.cosine_similarity(layer(x).float(), x.float() @ matrix.T) < -0.99


@torch.no_grad()
def test_widening_trades_memory_and_changes_no_result(tmp_path):
    schemes = [layouts.packed(bits, group=64, rotated=bits % 2) for bits in (2, 3, 4, 5)]
    layouts.with_layouts(tiny.make_model(**WIDE).bfloat16(), schemes, tables=True).save_pretrained(tmp_path / "first")
    narrow, wide = (zssvd_pl.load(tmp_path / "first", widen=widen) for widen in (False, True))
    remote = AutoModelForCausalLM.from_pretrained(tmp_path / "first", trust_remote_code=True, widen=True)
    size, exact = stored_size(narrow), zssvd_pl.load(tmp_path / "first", dtype=torch.float32)(tiny.SAMPLE_IDS).logits
    for model in (narrow, wide, remote):
        assert_near(model(tiny.SAMPLE_IDS).logits, exact)
    assert size < held_size(narrow) < 1.1 * size and 1.3 * size < held_size(wide)
    assert torch.equal(narrow.model(tiny.SAMPLE_IDS)[0], wide.model(tiny.SAMPLE_IDS)[0])
    wide.save_pretrained(tmp_path / "again")
    torch.testing.assert_close(tiny.tensors_of(tmp_path / "again"), tiny.tensors_of(tmp_path / "first"), atol=0, rtol=0)


@torch.no_grad()
def test_offloaded_layers_keep_the_order_of_the_file(tmp_path):
    model = layouts.with_layouts(tiny.make_model(**WIDE).bfloat16(), [layouts.packed(4)])
    model.save_pretrained(tmp_path / "model")
    places = dict.fromkeys(["lm_head", "model.embed_tokens", "model.norm", "model.rotary_emb", "model.layers.0"], "cpu")
    places["model.layers.1"] = "disk"
    offloaded = zssvd_pl.load(tmp_path / "model", device_map=places, offload_folder=tmp_path / "offload")
    for _ in range(2):
        assert_near(offloaded(tiny.SAMPLE_IDS).logits, model(tiny.SAMPLE_IDS).logits.float())
