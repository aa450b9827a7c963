"""The methods that the paper compares with, against their definitions."""

import itertools

import pytest
import torch

import zssvd_pl
from tests import tiny
from tests.model import families
from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.baselines import asvd, dip_svd, dobi_svd, soft_truncation, svd_llm
from zssvd_pl.compression.allocation.probe import SensitivityProbe

FEW = ["--data.calibration_windows=8", "--trainer.max_epochs=0"]
SHORT = {"asvd-search": ["--model.selection.sizes=3"], "dobi-svd": ["--model.selection.steps=4"]}


def test_dip_svds_small_case():
    shares = zssvd_pl.BlockImportance().retentions([2, 6, 4, 3], [10, 20, 30, 40], 0.6)
    assert shares == pytest.approx([0.4554, 0.8643, 0.6482, 0.4321], abs=1e-4)
    assert zssvd_pl.BlockImportance().retentions([1, 1], [5, 5], 0.6) == [0.6, 0.6]
    assert dip_svd.within_quarters([1, 3, 2, 2, 1, 1, 4, 1]) == pytest.approx([4, 4 / 3, 2, 2, 2, 2, 1.25, 5])


def test_dip_svds_metric_is_that_of_the_svd_of_the_amplified_covariance():
    torch.manual_seed(0)
    x = torch.randn(200, 40) * torch.linspace(1, 3, 40)
    covariance, gains = x.T @ x, torch.ones(40)
    gains[covariance.norm(dim=0).topk(2).indices] = 30
    u, values, _ = torch.linalg.svd(covariance * gains)
    cholesky = (
        zssvd_pl.AmplifiedWhitening(share=0.05, ridge=0).input_cholesky({Statistic.INPUT_COVARIANCE: covariance}).factor
    )
    torch.testing.assert_close(cholesky @ cholesky.T, u * values @ u.T, rtol=1e-3, atol=0.05)


@pytest.mark.parametrize("shape", [(5, 8), (8, 5)])
def test_dobi_svds_soft_truncation_and_its_gradient(shape):
    torch.manual_seed(0)
    outputs, rank = torch.randn(shape).double().requires_grad_(), torch.tensor(2.9).double().requires_grad_()
    u, values, v = torch.linalg.svd(outputs, full_matrices=False)
    right = u * values * (0.5 + 0.5 * torch.tanh(10 * (rank - torch.arange(1, 6)))) @ v
    torch.testing.assert_close(soft_truncation.softly_truncated(outputs, rank), right)
    assert torch.autograd.gradcheck(soft_truncation.softly_truncated, (outputs, rank))
    directions = soft_truncation.leading_directions(outputs, 3)
    torch.testing.assert_close(directions.T @ directions, v[:3].T @ v[:3])
    tied = torch.eye(*shape).requires_grad_()
    assert torch.autograd.grad(soft_truncation.softly_truncated(tied, rank.float()).sum(), tied)[0].isfinite().all()


def test_dobi_svd_projects_onto_the_directions_that_the_windows_share_without_the_bias(tokenizer, monkeypatch):
    trained, windows, fits = families.make("qwen2"), [], dobi_svd.OutputProjection.fits
    spy = lambda self, context, stages: windows.extend(b.ids for b in context.batches) or fits(self, context, stages)  # noqa: E731
    monkeypatch.setattr(dobi_svd.OutputProjection, "fits", spy)
    options = {"seq_len": 32, "calibration_windows": 6, "selection": zssvd_pl.LearnedRanks(steps=0)}
    small = zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], 0.6, recipe="baselines/dobi-svd", **options)
    layer, weight = small.model.layers[0].self_attn.q_proj, trained.model.layers[0].self_attn.q_proj.weight
    outputs = trained.model.layers[0].input_layernorm(trained.model.embed_tokens(torch.cat(windows))) @ weight.T
    rank = layer.layout.rank
    shared = torch.linalg.svd(torch.linalg.svd(outputs)[2][:, :rank].flatten(0, 1))[2][:rank]
    torch.testing.assert_close(layer.layout.product(layer.stored()), shared.T @ shared @ weight, atol=1e-3, rtol=1e-3)


def test_asvd_takes_the_lowest_bound_that_fits():
    torch.manual_seed(0)
    losses, shares, sizes = torch.rand(4, 3).tolist(), [0.2, 0.5, 0.8], [10, 20, 30, 40]

    def worst(chosen):
        return max([own[shares.index(s)] for own, s in zip(losses, chosen, strict=True) if s < 1], default=0)

    fitting = [
        c
        for c in itertools.product([*shares, 1], repeat=4)
        if torch.tensor(c).float() @ torch.tensor(sizes).float() <= 61
    ]
    assert worst(asvd.shares_within(losses, shares, sizes, 61)) == min(map(worst, fitting))


def test_svd_llms_update_is_least_squares():
    torch.manual_seed(0)
    weight, x = torch.randn(12, 20), torch.randn(90, 20) @ torch.randn(20, 20)
    factors = truncate(weight, Hessians(), 5)
    right = torch.linalg.lstsq(x @ factors.right.T, x @ weight.T).solution.T
    torch.testing.assert_close(svd_llm.refitted(weight, factors, x.T @ x).left, right, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("names", [["asvd-search"], ["svd-llm-update"], ["dip-svd"], ["dobi-svd", "remap"]], ids=str)
def test_each_fills_the_budget_and_reports_what_it_exports(names, fit):
    run = fit(f"--config=baselines/{names[0]}", *(f"--config={n}" for n in names[1:]), *FEW, *SHORT.get(names[0], []))
    assert 0.59 < tiny.results_of(run)["sizes"]["retention"] <= 0.6
    assert tiny.plain_perplexity(zssvd_pl.load(run / "model")) == pytest.approx(tiny.perplexities(run)[0], rel=1e-4)


@pytest.mark.slow
def test_asvds_trials_are_saved_and_beat_uniform_ranks(fit, monkeypatch):
    search = ["--config=baselines/asvd-search", *FEW, "--model.selection.sizes=5", "--model.selection.windows=8"]
    assert tiny.perplexities(fit(*search)) < tiny.perplexities(fit("--config=baselines/asvd", *FEW, name="uniform"))
    monkeypatch.setattr(SensitivityProbe, "loss", lambda *_: pytest.fail("tried again"))
    fit(*search, "--model.retention=0.4", name="smaller")


def test_experts_are_refused_at_the_start(tokenizer):
    with pytest.raises(zssvd_pl.ZSSVDError, match="not defined for routed experts"):
        zssvd_pl.compress(families.make("mixtral"), tokenizer, [tiny.TEXT], recipe="baselines/dip-svd", seq_len=32)


@pytest.mark.parametrize("starved", [False, True])
def test_a_run_says_when_uniform_ranks_do_better(starved, fit, monkeypatch):
    uniform = fit("--config=baselines/svd-llm", *FEW, name="uniform")
    if starved:  # the largest components go first
        monkeypatch.setattr(zssvd_pl.ZeroSum, "_place", lambda _, value, change: (0, -value))
    results = tiny.results_of(fit(*FEW))
    assert results["uniform"]["perplexity"] == pytest.approx(tiny.perplexities(uniform, "held_back")[0], rel=1e-5)
    assert ("worse than uniform" in str(results["notices"])) == starved


def test_a_trial_that_starts_at_its_block_has_the_loss_of_a_whole_pass(fit, monkeypatch):
    loss, pairs = SensitivityProbe.loss, []

    def both(self, batches, start):
        pairs.append((loss(self, batches, start=start), loss(self, batches)))
        return pairs[-1][0]

    monkeypatch.setattr(SensitivityProbe, "loss", both)
    short = ["--model.selection.sizes=2", "--model.selection.length=20", "--model.memory_limit=1kB"]
    fit("--config=baselines/asvd-search", *FEW, *short)
    assert len(set(pairs)) == 28 and all(own == pytest.approx(whole, rel=1e-6) for own, whole in pairs)
