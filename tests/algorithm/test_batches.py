"""A layer's experts are factored and rounded together, to the same effect as one by one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.algorithm.test_rounding import cost, problem
from zssvd_pl import GGUF, VLLM, Packed, Trellis
from zssvd_pl.algorithm.hessians import ldls_of
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.portable.layout_zssvd import layout_of


class Counting(TorchDispatchMode):
    factorings = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.factorings += any(name in function.__name__ for name in ("cholesky", "eigh"))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("shape", [(8, 8), (3, 8, 8)], ids=["whole", "in blocks"])
def test_each_has_the_factors_of_its_own_hessian(shape):
    torch.manual_seed(0)
    hessians = [root @ root.mT + torch.eye(8) for root in torch.randn(5, *shape)]
    hessians.insert(2, torch.eye(4))
    scales = [torch.rand(hessian.shape[:-1].numel()) + 0.5 for hessian in hessians]
    for hessian, scale, (order, triangle, pivots) in zip(
        hessians, scales, ldls_of(hessians, (4, 1), scales), strict=True
    ):
        whole, upper = (torch.block_diag(*one.view(-1, *one.shape[-2:])) for one in (hessian, triangle))
        torch.testing.assert_close(upper * pivots[order] @ upper.T, (whole * scale * scale[:, None])[order][:, order])


@pytest.mark.parametrize(
    "storage",
    [GGUF("Q4_1", annealing=8), VLLM(annealing=8), Packed(3, 3, 32, annealing=8), Trellis(2, 2)],
    ids=lambda storage: type(storage).__name__,
)
def test_together_they_cost_as_much_and_take_few_factorings(storage):
    scheme = [one for one in storage.schemes(16, 64) if not one.rank and one.bits < 8][-1]

    def encoded(batches):
        jobs = [[Job(layout_of(16, 64, scheme), [w], h) for w, h in (problem(16, 64, s) for s in b)] for b in batches]
        with Counting() as counting:
            tensors = [one for batch in jobs for one in storage.encode(batch, torch.float32)]
        pairs = zip((job for batch in jobs for job in batch), tensors, strict=True)
        return [
            cost(job.layout.product(one) - job.matrices[0], job.hessians) for job, one in pairs
        ], counting.factorings

    (alone, many), (together, few) = encoded([[seed] for seed in range(8)]), encoded([range(8)])
    assert together == pytest.approx(alone, rel=0.05) and few <= many / (1.5 if isinstance(storage, Trellis) else 4)
