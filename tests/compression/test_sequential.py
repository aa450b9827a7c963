"""The sequential pipeline and the corrections that go with it, against plain transformers and least squares."""

import copy

import pytest
import torch

import zssvd_pl
from tests import tiny
from tests.compression.test_resume import assert_same_run
from tests.model import families
from zssvd_pl.compression.calibration import calibration
from zssvd_pl.compression.pipelines import sequential
from zssvd_pl.compression.state import journal
from zssvd_pl.compression.state.checkpoint_format import KEY, read_checkpoint, write_checkpoint
from zssvd_pl.model.structure.targets import find_structure, stock_weight

FEW = ["--data.calibration_windows=16", "--data.generated_share=0", "--trainer.max_epochs=0"]
MIXED = ["--config=mixed", "--model.retention=null", "--model.bits_per_weight=2.9", *FEW]


@torch.no_grad()
def watched(model, name, ids):
    """A layer's inputs and outputs, and the residual stream around its block."""
    seen, block = {}, model.get_submodule(next(b for b in find_structure(model).blocks if name.startswith(f"{b}.")))
    with (
        model.get_submodule(name).register_forward_hook(lambda _, x, y: seen.update(x=x[0], y=y)),
        block.register_forward_hook(
            lambda _, x, y: seen.update(entering=x[0], leaving=y[0] if type(y) is tuple else y)
        ),
    ):
        model(ids, use_cache=False)
    return {key: value.flatten(0, -2).double() for key, value in seen.items()}


def weights_of(seen, keys):
    lengths = torch.stack([seen[key].norm(dim=1) for key in keys]).amax(0).view(-1, 32)
    return (lengths.sort().values[:, 16, None] / lengths).clamp_max(1).view(-1, 1)


def counts_of(model, readers, ids):
    """By the gradients' lengths on the first half of the windows, each at most 8 times its layer's mean."""
    outputs, (seen, others) = {}, ids.chunk(2)
    model = copy.deepcopy(model).requires_grad_()
    for target in readers:
        model.get_submodule(target.name).register_forward_hook(lambda _, x, y, t=target: outputs.update({t: y}))
    gradients = torch.autograd.grad(model(seen, labels=seen).loss, list(outputs.values()))
    lengths = (gradient.norm(dim=-1).flatten().double() for gradient in gradients)
    total = sum(target.rows * (one / one.mean()).clamp_max(8) for target, one in zip(outputs, lengths, strict=True))
    return torch.cat([total / total.mean(), torch.ones(others.numel())])[:, None]


@pytest.mark.parametrize(
    ("architecture", "prior", "step", "sinks"),
    [("llama", 0, 1, False), ("gpt2", 0, None, False), ("llama", 2, 1, False), ("llama", 2, 1, True)],
)
def test_each_shift_is_the_damped_least_squares_step_on_the_real_inputs(
    architecture, prior, step, sinks, tokenizer, monkeypatch
):
    dense, fits, windows, solved = families.make(architecture), {}, [], sequential.Sequential.solved

    def watch(self, context, *more):
        windows[:] = [batch.ids for batch in context.batches]
        fits.update(found := solved(self, context, *more))
        return {target: fit._replace(shift=fit.shift.clone()) for target, fit in found.items()}

    monkeypatch.setattr(sequential.Sequential, "solved", watch)
    options = {"seq_len": 32, "calibration_windows": 8, "batch_size": 4, "iterations": 0, "save_statistics": False}
    options |= {} if step else {"calibration_windows": 64, "batch_size": 32}
    options |= {"whitening": zssvd_pl.TwoSidedWhitening(prior=prior, sinks=sinks)} if prior else {}
    if sinks:
        monkeypatch.setattr(sequential.Sequential, "dense_tokens", lambda *_: 4 * 32)
    small = zssvd_pl.compress(dense, tokenizer, [tiny.TEXT], 0.6, pipeline=zssvd_pl.Sequential(step), **options)
    so_far, ids = copy.deepcopy(dense), torch.cat(windows)
    assert len(fits) >= 7
    for target, fit in fits.items():
        theirs, ours = (watched(model, target.name, ids) for model in (dense, so_far))
        x, lacking = ours["x"], theirs["y"] - ours["y"]
        if target.name.endswith(("o_proj", "down_proj", "c_proj")):
            streams = ["entering", "leaving"] if "mlp" in target.name else ["entering"]
            lacking = theirs[streams[-1]] - ours[streams[-1]] + (0 if "mlp" in target.name else lacking)
            weights = weights_of(theirs, streams)
            x, lacking = x * weights, lacking * weights
        readers = [one for one in fits if one.reads == target.reads]
        weights = counts_of(dense, readers, ids).sqrt() if sinks else 1
        x, lacking = x * weights, lacking * weights
        squares, reach = readers[0].weight(dense).detach().double().square(), 1
        for _ in range(50):  # Sinkhorn's scaling of the columns
            reach = (squares / (squares / reach).mean(1, keepdim=True)).mean(0)
        level = (x.square().sum(0) * reach).mean() / reach
        damping = ((0.05 + prior * target.columns / len(x)) * x.square().sum(0) + 0.01 * level).sqrt().diag()
        right = torch.linalg.lstsq(
            torch.cat([x, damping]), torch.cat([lacking, lacking.new_zeros(len(damping), target.rows)])
        )
        share = step or min(0.75, max(0.5, 1 / (1 + 35 * target.columns / len(x))))
        torch.testing.assert_close(fit.shift.double(), share * right.solution.T, atol=2e-4, rtol=1e-3)
        layer = small.get_submodule(target.name)
        stock_weight(so_far, target.name).copy_(layer.layout.product(layer.stored()))


def test_a_layer_that_runs_on_each_head_is_fitted_without_weights_for_its_tokens(tokenizer):
    dense = families.make("llama")
    for attention in (block.self_attn for block in dense.model.layers):
        mix = torch.nn.Linear(16, 16, bias=False)
        attention.o_proj = torch.nn.Sequential(torch.nn.Unflatten(-1, (-1, 16)), mix, torch.nn.Flatten(-2))
    targets = find_structure(dense).targets
    assert [target.by_token for target in targets] == [".o_proj." not in target.name for target in targets]
    options = {"seq_len": 32, "calibration_windows": 8, "iterations": 0, "save_statistics": False}
    options |= {
        "whitening": zssvd_pl.TwoSidedWhitening(sinks=True),
        "selection": zssvd_pl.Uniform(),
        "accept": ["config"],
    }
    small = zssvd_pl.compress(dense, tokenizer, [tiny.TEXT], 0.6, pipeline=zssvd_pl.Sequential(), **options)
    assert small.model.layers[0].self_attn.o_proj[1].layout.rank == 4


@pytest.mark.slow
def test_it_lowers_the_kl_and_little_memory_changes_nothing(fit):
    best = ["--config=best", "--model.pipeline=Sequential", *FEW, "--data.calibration_windows=40"]
    cases = {
        "basic": ["--model.pipeline=Basic"],
        "run": [],
        "tight": ["--model.memory_limit=1kB", "--model.host_memory=1"],
    }
    basic, run, tight = (tiny.results_of(fit(*best, *more, name=n))["iterations"][0]["kl"] for n, more in cases.items())
    assert run["held_back"] < 0.95 * basic["held_back"]
    assert tight == pytest.approx(run, rel=1e-3)


def die_at_stage(number, monkeypatch):
    """Once. Gives the list of the stages that come to the journal."""
    keep, kept = journal.Journal.keep, []

    def die_once(self, stage):
        kept.append(stage)
        if len(kept) == number:
            raise MemoryError
        keep(self, stage)

    monkeypatch.setattr(journal.Journal, "keep", die_once)
    return kept


def test_a_killed_run_goes_on_after_its_last_finished_layers(fit, monkeypatch, capsys):
    unbroken = fit(*MIXED, name="unbroken")
    kept = die_at_stage(7, monkeypatch)
    with pytest.raises((MemoryError, SystemExit)):
        fit(*MIXED)
    run = fit(*MIXED)
    assert len(kept) == 9 and "Resuming after model.layers.1.self_attn.o_proj" in capsys.readouterr().err
    assert_same_run(run, unbroken)
    assert not (run / journal.FOLDER).exists()


@pytest.mark.slow
def test_blocks_that_cannot_run_apart_fall_back_with_a_notice(fit, monkeypatch):
    monkeypatch.setattr("zssvd_pl.model.structure.probe.Probe.separable", lambda *_: False)
    run, basic = fit(*MIXED), fit(*MIXED, "--model.pipeline=Basic", name="basic")
    assert "cannot be run apart" in " ".join(tiny.results_of(run)["notices"])
    assert_same_run(run, basic)


@pytest.mark.slow
def test_a_run_from_before_the_pipelines_resumes_from_its_checkpoint(fit):
    old = ["--model.pipeline=Basic", "--model.whitening.sinks=false"]
    old += ["--model.correction.text_share=1", "--model.correction.skip_below=0", "--model.correction.rate=1.5e-3"]
    path = fit(*MIXED, *old) / "checkpoints/last.ckpt"
    checkpoint = copy.deepcopy(read_checkpoint(path))
    settings = checkpoint[KEY]["results"]["settings"]["model"]
    del settings["pipeline"], settings["correction"]["init_args"]["text_share"]
    write_checkpoint(checkpoint, path)
    more = "--trainer.max_epochs=1"
    tiny.zssvd("fit", more, f"--ckpt_path={path}")
    assert_same_run(path.parents[1], fit(*MIXED, *old, more, name="unbroken"))


@pytest.mark.slow
def test_distillation_takes_its_share_of_the_text_or_is_left_out(fit, monkeypatch):
    seen, teacher = [], calibration.Calibration.teacher
    monkeypatch.setattr(calibration.Calibration, "teacher", lambda self, b: seen.extend(b.indices) or teacher(self, b))
    fit(*MIXED, "--trainer.max_epochs=2", "--model.correction.text_share=0.25", "--model.correction.skip_below=0")
    assert seen == [12, 13, 14, 15, 8, 9, 10, 11]
    results = tiny.results_of(fit(*MIXED, "--trainer.max_epochs=2", "--model.correction.skip_below=9", name="skipped"))
    assert len(seen) == 8 and results["iterations"][0]["kl"] == results["iterations"][2]["kl"]
    assert "does not pay" in results["notices"][-1]


@pytest.mark.slow
def test_requantization_changes_codes_and_never_raises_the_held_back_kl(fit, refused):
    own = [*MIXED, "--model.pipeline=Basic", "--model.correction=Requantization", "--data.calibration_windows=40"]
    own += ["--model.storage.annealing=0"]
    run = fit(*own, "--trainer.max_epochs=4")
    rows = tiny.results_of(run)["iterations"]
    kls = [row["kl"]["held_back"] for row in rows if not row["undone"]]
    assert len(kls) > 1 and kls == sorted(kls, reverse=True)
    first, last = (tiny.checkpoint_tensors(run, name) for name in ("iteration-000.ckpt", "last.ckpt"))
    assert any(not torch.equal(first[name], last[name]) for name in first if name.endswith("proj.weight"))
    assert "TwoSidedWhitening" in refused(fit, "--model.correction=Requantization", name="other")
