"""The C kernels against plain torch. KERNEL_LIBRARY may name another build of them."""

import copy
import ctypes
import os
from pathlib import Path

import peft
import pytest
import torch

import zssvd_pl
from tests import layouts, tiny
from tests.portable.cases import assert_product, inputs, random_layer, random_trellis
from zssvd_pl.algorithm.quantizers import viterbi
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.portable import kernel_fused_zssvd
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.kernel_cpu_zssvd import Library, installed_libraries
from zssvd_pl.portable.kernel_decoder_zssvd import _FusedBlock
from zssvd_pl.portable.layers_zssvd import select_kernels
from zssvd_pl.portable.linear_zssvd import CompressedLinear

FILES = (
    [Path(os.environ["KERNEL_LIBRARY"])]
    if "KERNEL_LIBRARY" in os.environ
    else list({own.stem: own for own in installed_libraries()}.values())
)
SCHEMES = [layouts.packed(4, rotated=True), layouts.packed(6), layouts.packed(3, 24), layouts.packed(8, group=64)]
SCHEMES += [layouts.trellis(4.25), layouts.trellis(3, rank=16)]
IDS = tiny.windows_of(tiny.TEXT)[:2, :9]


@pytest.fixture(autouse=True)
def _as_for_large_layers(monkeypatch):
    monkeypatch.setattr("zssvd_pl.portable.kernel_cpu_zssvd._ROUNDS_FROM", 0)


def test_the_install_has_built_them():
    assert FILES and kernel_fused_zssvd.cpu_library()


@pytest.fixture(params=FILES, ids=lambda file: file.stem)
def library(request, monkeypatch):
    monkeypatch.setattr(kernel_fused_zssvd, "installed_libraries", lambda: [request.param])
    caches = (kernel_fused_zssvd.cpu_library, kernel_fused_zssvd._product_on)
    for cache in caches:
        cache.cache_clear()
    yield kernel_fused_zssvd.cpu_library()
    for cache in caches:
        cache.cache_clear()


def layer_of(layout, tensors):
    layer = CompressedLinear(layout, tensors)
    layer.select_kernel()
    assert layer.kernel.name == "c"
    return layer


@pytest.mark.parametrize("bits", range(9))
def test_any_layer_in_any_type_forward_and_backward(library, bits):
    for seed in range(bits, 84, 7):
        layer = layer_of(*(case := random_layer(seed) if bits < 7 else random_trellis(seed)))
        for tokens, dtype, tolerance in [
            (1, "float32", 0.02),
            (3, "bfloat16", 0.025),
            (2, "float16", 0.02),
            (33, "float32", 2e-5 if bits < 7 else 5e-4),
            (33, "bfloat16", 0.02),
            (0, "float32", 0),
        ]:
            x = inputs(case[0], tokens, seed).to(getattr(torch, dtype))
            assert_product(layer(x), x, *case, tolerance)
        x, direction = inputs(case[0], 2).requires_grad_(), torch.randn(2, case[0].rows)
        found, right = torch.autograd.grad(layer(x), x, direction)[0], direction @ case[0].product(case[1])
        assert (found - right).norm() < (1e-4 if bits < 7 else 1e-3) * right.norm()


@pytest.mark.parametrize("bits", range(2, 9))
@pytest.mark.parametrize("columns", [512, 320])
def test_the_largest_codes_and_inputs_do_not_saturate(library, bits, columns):
    layout = kernel_fused_zssvd.PackedLayout.of_key([16, columns, 0, bits, 64, 0, 0])
    tensors = {
        name: torch.full(shape, 255 * (name == "weight"), dtype=dtype)
        for name, (shape, dtype) in layout.shapes().items()
    }
    for x in (torch.ones(1, columns), -torch.ones(1, columns)):
        assert_product(layer_of(layout, tensors)(x), x, layout, tensors, 1e-5)


def test_a_massive_activation_does_not_drown_the_others(library):
    weight = torch.randn(32, 512, generator=torch.Generator().manual_seed(0))
    layout, tensors = layouts.encoded(weight, layouts.packed(4, group=64, column_scales=False))
    x = inputs(layout, 1)
    x[0, 70] = 500
    error = layer_of(layout, tensors)(x) - x @ layout.product(tensors).T
    assert error.norm() < 0.01 * (x.clamp(-9, 9) @ weight.T).norm()


@pytest.mark.parametrize("make", [random_layer, random_trellis])
def test_outliers_of_any_size_and_number_cost_no_more_than_the_tolerance(library, make):
    """The error is measured against the product without them, as if they met weights of zero."""
    for seed in range(60):
        layout, tensors = make(seed)
        if layout.rank or min(layout.rows, layout.columns) < 64:
            continue
        ordinary = inputs(layout, 3, seed) * 10.0 ** (seed % 5 * 3 - 9)
        x, layer = ordinary.clone(), layer_of(layout, tensors)
        x[1, seed % 7 :: 64 + seed * 3] *= 10 ** (1 + seed % 4)
        weights = layer(torch.eye(layout.columns)).double()
        errors = (layer(x) - x.double() @ weights).norm(dim=1) / (ordinary.double() @ weights).norm(dim=1)
        assert errors.max() < 0.02, layout.key


def test_an_outlier_in_a_row_of_one_group(library):
    weight = torch.randn(32, 1024, generator=torch.Generator().manual_seed(0))
    layout, tensors = layouts.encoded(weight, layouts.packed(8, group=1024, column_scales=False))
    x = inputs(layout, 1)
    x[0, 5] = 200
    assert_product(layer_of(layout, tensors)(x), x, layout, tensors, 0.002)


@torch.no_grad()
def test_exact_products_can_be_asked_for(tmp_path):
    fused, plain = models("llama")
    fused.save_pretrained(tmp_path)
    right = plain(IDS[:1, :2]).logits
    rounded, exact = (zssvd_pl.load(tmp_path, exact=exact)(IDS[:1, :2]).logits for exact in (False, True))
    assert (exact - right).norm() < 1e-5 * right.norm() < (rounded - right).norm()


@pytest.mark.parametrize(("make", "grid"), [(random_layer, "weight_grid"), (random_trellis, "output_grid")])
def test_what_is_not_finite_stays_so(library, make, grid):
    layout, tensors = make(3)
    x = inputs(layout, 3)
    x[0, 0], x[1, 0] = torch.inf, torch.nan
    assert layer_of(layout, tensors)(x).isfinite().sum(1).tolist() == [0, 0, layout.rows]
    tensors[grid][0] = 2**60
    assert not layer_of(layout, tensors)(x).isfinite().any()


def test_threads_change_no_result(library):
    layout, tensors = layouts.encoded(torch.randn(1000, 256), layouts.packed(3))
    layer, x = layer_of(layout, tensors), inputs(layout, 2)
    alone = layer(x)
    torch.set_num_threads(3)
    try:
        assert torch.equal(layer(x), alone)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("sixteenths", [16, 23, 48, 77, 96])
def test_the_search_finds_paths_as_good_as_plain_torchs(library, sixteenths, monkeypatch):
    monkeypatch.setattr(viterbi, "cpu_library", lambda: library)
    seeded = torch.Generator().manual_seed(sixteenths)
    targets, levels = torch.randn(3, 32, generator=seeded), torch.randn(1024, generator=seeded)
    for overlaps in (None, torch.tensor([0, 5, 15])):
        ours, right = (
            levels[s(targets, levels, sixteenths, overlaps).long()] for s in (viterbi.by_c, viterbi.by_torch)
        )
        torch.testing.assert_close((ours - targets).norm(dim=1), (right - targets).norm(dim=1))


@pytest.mark.parametrize("make", [random_layer, random_trellis])
def test_wrong_tensors_get_an_error(library, make):
    layout, tensors = make(1)
    x = inputs(layout, 1)
    for name, tensor in tensors.items():
        strided = tensor.repeat_interleave(2, -1)[..., ::2]
        for wrong in (tensor[1:], tensor.int(), tensor.to("meta"), *([] if strided.is_contiguous() else [strided])):
            with pytest.raises(ValueError, match=name):
                library.product(layout, x, list((tensors | {name: wrong}).values()))
    with pytest.raises(ValueError, match="columns"):
        library.product(layout, x[:, 1:], list(tensors.values()))


def test_the_c_code_checks_sizes_itself(library):
    layout, tensors = layouts.encoded(torch.randn(24, 64), layouts.packed(3))
    x, y = torch.ones(64), torch.ones(24)

    def status(change, x_bytes=x.nbytes, y_bytes=y.nbytes):
        matrices = Library(library.file).described(layout, [tensors[name] for name in layout.shapes()])
        change(matrices[0])
        unpacking = library.code.packed_unpack(ctypes.byref(matrices[0]), 24, x.data_ptr(), x.nbytes, 0)
        return library.code.packed_product(matrices, 1, x.data_ptr(), x_bytes, y.data_ptr(), y_bytes, 0), unpacking

    assert status(id) == (0, 1) and status(id, 252) == status(id, 256, 192) == status(id, -256) == (1, 1)
    for place in range(4):
        for value in (-1, 0, 9, 2**62):
            assert status(lambda matrix: matrix.settings.__setitem__(place, value)) == (1, 1)  # noqa: B023
    for place in range(6):
        assert status(lambda matrix: setattr(matrix.buffers[place], "bytes", 1)) == (1, 1)  # noqa: B023


def test_the_operator_is_sound_and_compiles_without_a_break():
    layout, tensors = random_layer(2)
    x = inputs(layout, 2).requires_grad_()
    checks = ("test_schema", "test_faketensor", "test_autograd_registration")
    torch.library.opcheck(
        torch.ops.zssvd.packed_product, (x, list(tensors.values()), list(layout.key), False), test_utils=checks
    )
    layer = layer_of(layout, tensors)
    outputs = layer(x), torch.compile(layer, backend="aot_eager", fullgraph=True)(x)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in outputs))


def models(architecture, dtype=torch.float32):
    """With our kernels, and in plain torch."""
    dense = tiny.make_model(architecture, hidden_size=64, intermediate_size=96, initializer_range=0.1)
    for name, weight in dense.named_parameters():
        if "norm" in name:
            weight.data.uniform_(0.5, 1.5)
    fused = layouts.with_layouts(dense.to(dtype), SCHEMES)
    plain = copy.deepcopy(fused).float()
    select_kernels(fused)
    return fused, plain


@pytest.fixture
def fused_calls(monkeypatch):
    calls, fused = [], _FusedBlock._fused
    monkeypatch.setattr(_FusedBlock, "_fused", lambda *a, **k: calls.append(1) or fused(*a, **k))
    return calls


@pytest.mark.parametrize("architecture", ["llama", "mistral", "qwen2", "qwen3"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@torch.no_grad()
def test_fused_blocks_decode_as_the_stock_ones(library, architecture, dtype, fused_calls):
    (fused, plain), mask, cache, found = models(architecture, dtype), torch.ones_like(IDS), None, []
    mask[0, :2] = 0
    places = (mask.cumsum(1) - 1).clamp_min(0)
    fused_calls.clear()
    for own in (slice(0, 4), *(slice(end - 1, end) for end in range(5, 10))):
        given = {"attention_mask": mask[:, : own.stop], "position_ids": places[:, own], tiny.CACHE: cache}
        output = fused(IDS[:, own], **given, use_cache=True)
        cache, found = output[tiny.CACHE], [*found, output.logits]
    right = plain(IDS, attention_mask=mask, position_ids=places).logits[:, 2:]
    assert len(fused_calls) == 12 and (torch.cat(found, 1)[:, 2:] - right).norm() < 0.04 * right.norm()


@torch.no_grad()
def test_a_fused_block_misses_no_hook_no_adapter_and_no_new_weight(fused_calls):
    (fused, plain), ids, seen = models("llama"), IDS[:1, :2], []

    def assert_alike(calls):
        fused_calls.clear()
        right = plain(ids).logits
        assert (copy.deepcopy(fused)(ids).logits - right).norm() < 0.04 * right.norm()
        assert (fused(ids).logits - right).norm() < 0.04 * right.norm() and len(fused_calls) == 2 * calls

    assert_alike(2)
    for model in (fused, plain):
        model.model.layers[0].input_layernorm.weight = torch.nn.Parameter(torch.linspace(-2, 2, 64))
    assert_alike(2)
    with fused.model.layers[1].mlp.act_fn.register_forward_hook(lambda *_: seen.append(1)):
        assert_alike(1)
    assert seen and len(fused(ids, output_hidden_states=True).hidden_states) == 3
    for model in (fused, plain):
        torch.manual_seed(0)
        peft.get_peft_model(model, peft.LoraConfig(target_modules=["v_proj"], init_lora_weights=False)).eval()
    assert_alike(0)


@pytest.mark.parametrize("name", BLOCK_TYPES)
def test_the_searches_in_llama_cpps_blocks_are_torchs(library, name):
    quantizer, seeded = Quantizer.named(name), torch.Generator().manual_seed(0)
    targets = torch.randn(3, 5, 2, quantizer.kind.sub_block, generator=seeded)
    weights = torch.rand(3, 1, *targets.shape[2:], generator=seeded) + 0.1
    targets[0, 0] = 0
    scales, mins = quantizer.trials(targets, thorough=True)
    inverses = scales.reciprocal().nan_to_num(posinf=0, neginf=0)
    trials = targets, weights, inverses, mins * inverses
    found, right = quantizer.levels.native.misses(*trials), quantizer.levels.misses_by_torch(*trials)
    torch.testing.assert_close(found, right, rtol=2e-3, atol=1e-3)
    if quantizer.kind.vector > 1:
        places = targets * inverses[2]
        for found, right in zip(
            quantizer.levels.native.nearest(places, weights),
            quantizer.levels.nearest_by_torch(places, weights),
            strict=True,
        ):
            assert torch.equal(found, right)
    with pytest.raises(ValueError, match="do not fit"):
        quantizer.levels.native.misses(targets[..., :7], weights[..., :7], inverses, inverses)
