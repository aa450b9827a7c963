"""The trellis code against brute force, its own definition and the rate-distortion bound."""

from dataclasses import replace

import pytest
import torch

from tests.algorithm.test_rounding import cost, problem
from zssvd_pl import Trellis, ZSSVDError
from zssvd_pl.algorithm import ldlq
from zssvd_pl.algorithm.decomposition import decompose, project
from zssvd_pl.algorithm.hessians import Cholesky, Hessians
from zssvd_pl.algorithm.quantizers import viterbi
from zssvd_pl.algorithm.quantizers.trellis_codes import code_for, code_tiles
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import TrainableSides
from zssvd_pl.portable.codec_streams_zssvd import decode_strips, pack_streams
from zssvd_pl.portable.layout_zssvd import layout_of

QUANTIZER = Trellis().offered()[None]


def job_of(weight, hessians, bits, rank=None, **changes):
    scheme = replace(QUANTIZER.schemes(*weight.shape)[-1], bits=bits, rank=rank, **changes)
    matrices = list(project(weight, hessians, decompose(weight, hessians)[1][:rank]))[::-1] if rank else [weight]
    return Job(layout_of(*weight.shape, scheme), matrices, hessians)


def coded(job):
    return job.layout.product(QUANTIZER.encode([job])[0])


@pytest.mark.parametrize("search", [viterbi.by_torch, viterbi.by_c])
@pytest.mark.parametrize(("sixteenths", "length"), [(16, 12), (24, 8), (32, 7), (40, 6)])
def test_the_search_finds_the_best_of_all_streams(search, sixteenths, length):
    torch.manual_seed(sixteenths)
    targets, levels, bits = torch.randn(4, length), torch.randn(64), length * sixteenths // 16
    streams, starts = torch.arange(2**bits)[:, None], torch.arange(length) * sixteenths // 16
    windows = (streams | streams << bits) >> starts & 63
    errors = (levels[windows] - targets[:, None]).square().sum(-1)
    shared = 64 >> bits - int(starts[-1])
    overlaps = torch.randint(shared, (4,))
    found = search(targets, levels, sixteenths, overlaps).long()
    best = errors.where(windows[:, 0] % shared == overlaps[:, None], torch.inf).amin(1)
    torch.testing.assert_close((levels[found] - targets).square().sum(1), best)
    assert (found[:, None] == windows).all(-1).any(-1).all()


@pytest.mark.parametrize(("bits", "most"), [(1, 1.16), (1.625, 1.24), (2, 1.19), (3, 1.27), (4, 1.33), (6, 1.55)])
def test_the_error_on_normal_numbers_is_near_the_bound_and_the_stream_holds_it(bits, most):
    code, tiles = code_for(bits), torch.randn(48, 256, generator=torch.Generator().manual_seed(1))
    values, symbols = code_tiles(tiles / tiles.std() * code.spread, code, bits)
    assert 1 < (values / code.spread - tiles / tiles.std()).square().mean() * 4**bits < most
    packed = pack_streams(symbols.view(-1, 16), round(16 * bits))
    assert 8 * packed.nbytes == bits * tiles.numel()
    assert torch.equal(decode_strips(packed, code.tensor("cpu")).view(-1, 256), values)


def test_a_level_is_what_the_format_says():
    packed = torch.randint(256, (1, 37, 2), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    stream, right = int.from_bytes(packed.numpy().tobytes() * 2, "little"), []
    for place in range(256):
        hashed = ((stream >> place * 37 // 16) * 15824 | 1) % 2**16
        u = (hashed - 2**16 * (hashed >= 2**15)) / 2**15
        right.append(u * (0.25 + u**8 / 2))
    torch.testing.assert_close(decode_strips(packed, torch.tensor([15824, 2**13])).flatten(), torch.tensor(right))


@pytest.mark.parametrize(("bits", "rank"), [(2.25, None), (4, None), (3, 32)])
def test_the_formula_predicts_the_cost_and_feedback_lowers_it(bits, rank):
    weight, hessians = problem(128, 192)
    job = job_of(weight, hessians, bits, rank)
    exact = job.matrices[1] @ job.matrices[0] if rank else weight
    (expected,) = QUANTIZER.expected_errors([job.layout.scheme], weight, hessians, decompose(weight, hessians)[1])
    found = cost(coded(job) - exact, hessians)
    assert found == pytest.approx(expected, rel=0.3 if rank else 0.12)
    assert found < 0.7 * cost(coded(job._replace(hessians=Hessians())) - exact, hessians)


@pytest.mark.parametrize("shape", [(1, 5), (37, 50), (70, 17)])
def test_any_shape_and_dead_channels(shape):
    weight, hessians = problem(*shape)
    weight[:, 0] = 0
    assert (coded(job_of(weight, hessians, 5)) - weight).norm() < 0.12 * weight.norm()
    assert coded(job_of(0 * weight, hessians, 2)).abs().max() < 1e-6


def test_matrices_that_go_together_are_coded_as_well_as_alone():
    weight, hessians = problem(64, 96)
    jobs = [job_of(weight, hessians, bits, rank) for bits, rank in [(1.5, 48), (3, 16), (3, 32)]]
    for job, tensors in zip(jobs, QUANTIZER.encode(jobs), strict=True):
        together, alone = (cost(own - weight, hessians) for own in (job.layout.product(tensors), coded(job)))
        assert together == pytest.approx(alone, rel=0.05)


def test_a_table_is_coded_in_pieces_and_looked_up_by_rows(monkeypatch):
    monkeypatch.setattr(ldlq, "_NUMBERS_ON_CPU", 1500)
    weight, hessians = problem(75, 40)
    layout, matrices, hessians = job_of(weight, Hessians(hessians.input, Cholesky(torch.ones(75))), 4, row_group=1)
    (tensors,), rows = QUANTIZER.encode([Job(layout, matrices, hessians)]), torch.tensor([74, 0, 33])
    assert ((layout.product(tensors) - weight).norm(dim=1) < 0.2 * weight.norm(dim=1)).all()
    torch.testing.assert_close(layout.lookup(tensors, rows), layout.product(tensors)[rows])


@pytest.mark.parametrize("rank", [None, 16])
def test_training_finds_the_scales_of_rows_and_columns(rank):
    weight, hessians = problem(32, 48)
    job = job_of(weight, hessians, 2, rank)
    (tensors,), trainable = QUANTIZER.encode([job]), TrainableSides(job.layout)
    wanted = job.layout.product(tensors) * torch.linspace(0.8, 1.2, 48) * torch.linspace(1.1, 0.9, 32)[:, None]
    state = trainable.start(tensors, weight, lambda: hessians)
    for number in range(1, 61):
        shown = [state[name].float().requires_grad_() for name in trainable.shown]
        loss = ((shown[1] @ shown[0] if rank else shown[0]) - wanted).square().sum()
        trainable.step(state, torch.autograd.grad(loss, shown), 4e-3 * (1 - number / 61), number)
    trained = trainable.finish(state, torch.float32)
    assert torch.equal(trained["weight"], tensors["weight"])
    assert (job.layout.product(trained) - wanted).norm() < 0.015 * wanted.norm()


@pytest.mark.parametrize(
    "options", [{"min_bits": 0.5}, {"max_bits": 7}, {"min_bits": 2.3}, {"min_bits": 4, "max_bits": 3}]
)
def test_bad_rates(options):
    with pytest.raises(ZSSVDError, match="from 1 to 6"):
        Trellis(**options)
