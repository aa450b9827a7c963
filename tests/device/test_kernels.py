"""What only a GPU does, or does another way."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import zssvd_pl
from tests import tiny
from tests.model import families
from tests.portable.triton_checks import CHECKS
from zssvd_pl.model.passes import norms
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.sums import Slot, Sums, mirrored


class Recorded(TorchDispatchMode):
    """Each operation's name, and the tensor that it gave, if it gave one."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.calls.append((op.name(), result := op(*args, **kwargs or {})))
        return result


@pytest.mark.parametrize("name", CHECKS)
def test_triton(name, device):
    if not device.name.startswith("cuda"):
        pytest.skip("needs a GPU; tests/portable runs these in Triton's interpreter")
    CHECKS[name](torch.device(device.name))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("shape", [(200, 200), (2, 100, 100)], ids=["whole", "blocks"])
def test_16_bit_inputs_are_summed_exactly_without_a_float32_copy(device, dtype, shape):
    x = (300 * torch.randn(3, 500, 200, generator=torch.Generator().manual_seed(0))).to(dtype)
    slots = {"gram": Slot(shape, 0), "product": Slot((8, 200), 0)}
    sums = Sums(Processes(torch.device(device.name)), slots, lambda size: torch.zeros(size, device=device.name))
    batches = x.to(device.name)
    with Recorded() as recorded:
        for batch in batches:
            sums.add_gram("gram", batch, 0.5)
            sums.add_product("product", batch[:, :8], batch, 0.5)
    assert not any(
        made.dtype == torch.float32 and 500 in made.shape for _, made in recorded.calls if torch.is_tensor(made)
    )
    totals, right = sums.totals(), x.flatten(0, 1).double().T @ x.flatten(0, 1).double() / 2
    blocks = right if len(shape) == 2 else torch.stack([right[:100, :100], right[100:, 100:]])
    for found, expected in ((mirrored(totals["gram"]), blocks), (totals["product"], right[:8])):
        assert (found.cpu() - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize(("family", "fused"), [("llama", 5), ("qwen3", 9), ("gemma2", 0), ("gpt2", 0)])
@torch.no_grad()
def test_only_norms_that_compute_the_same_are_fused(device, family, fused, monkeypatch):
    model, calls, stock = tiny.make_model(family), [], norms.rms_norm
    for name, weight in model.named_parameters():
        weight += 0.3 * torch.randn_like(weight) if "norm" in name else 0
    working = WorkingModel(model, find_structure(model), torch.float32)
    right = working.hidden(tiny.SAMPLE_IDS)
    monkeypatch.setattr(norms, "rms_norm", lambda *a: calls.append(1) or stock(*a))
    found = working.to(device.name).hidden(tiny.SAMPLE_IDS.to(device.name)).cpu()
    torch.testing.assert_close(found, right, atol=1e-4, rtol=1e-4)
    assert len(calls) == fused


@torch.no_grad()
def test_the_host_does_not_wait_for_each_expert(device, tokenizer):
    options = {"seq_len": 32, "calibration_windows": 2, "iterations": 0, "save_statistics": False}
    model = zssvd_pl.compress(families.make("mixtral"), tokenizer, [tiny.TEXT], 0.6, **options).to(device.name)
    experts, x = model.model.layers[0].mlp.experts, torch.randn(6, 32, device=device.name)
    chosen, weights = torch.arange(12, device=device.name).view(6, 2) % 3, torch.rand(6, 2, device=device.name)
    with Recorded() as recorded:
        found = experts(x, chosen, weights)
    waits = [
        name for name, made in recorded.calls if "nonzero" in name or not isinstance(made, tuple | list | torch.Tensor)
    ]
    assert not waits and sum(torch.is_tensor(made) and made.is_cpu for _, made in recorded.calls) <= 2
    right = torch.zeros_like(found)
    for token, slot in torch.cartesian_prod(torch.arange(6), torch.arange(2)).tolist():
        up, down = (experts.slices[key][int(chosen[token, slot])] for key in "01")
        gate, values = up(x[token]).chunk(2)
        right[token] += weights[token, slot] * down(torch.nn.functional.silu(gate) * values)
    torch.testing.assert_close(found.cpu(), right.cpu(), atol=1e-5, rtol=1e-3)
