"""Gradients and statistics against plain transformers and autograd."""

import copy

import pytest
import torch

from tests import tiny
from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.model import working
from zssvd_pl.model.statistics import add_statistics, weight_gradient_observers
from zssvd_pl.model.structure import find_structure
from zssvd_pl.runtime.batches import share
from zssvd_pl.runtime.ranks import Ranks
from zssvd_pl.runtime.sums import Sums, mirrored
from zssvd_pl.runtime.workspace import Workspace

IDS = tiny.windows_of(tiny.TEXT)[:9]
PREDICTED = IDS[:, 1:].numel()


def gradients(model, tmp_path, **options):
    plan = {target.name: ((target.rows, target.columns), 0) for target in model.structure.targets}
    sums = Sums(Ranks(), Workspace(torch.device("cpu"), 10**9, tmp_path), plan)
    with model.observing(weight_gradient_observers(model, sums, list(plan), PREDICTED)):
        model.backward(model.hidden(IDS), IDS, **options)
    return sums.totals()


@pytest.mark.parametrize("architecture", ["llama", "gpt2", "gemma2", "granite"])
@pytest.mark.parametrize("distilling", [False, True])
def test_chunked_gradients(architecture, distilling, tmp_path, monkeypatch):
    monkeypatch.setattr(working, "LOGITS_PER_CHUNK", 1)
    plain = tiny.make_model(architecture, initializer_range=0.2)
    model = working.WorkingModel(plain, find_structure(plain), torch.float32, activation_checkpointing=distilling)
    loss, options = plain(IDS, labels=IDS).loss, {}
    assert model.loss(IDS) / PREDICTED == pytest.approx(loss.item(), rel=1e-5)
    if distilling:
        teacher, student = (plain(ids).logits[:, :-1].flatten(0, 1) for ids in (IDS.flip(0), IDS))
        shares, labels = torch.linspace(0, 1, len(IDS)), IDS[:, 1:].flatten()
        hard, soft = (
            torch.nn.functional.cross_entropy(student, target, reduction="none").view(len(IDS), -1).mean(1)
            for target in (labels, teacher.detach().softmax(-1))
        )
        loss = (shares * hard + (1 - shares) * soft).mean()
        options = {"teacher": model.hidden(IDS.flip(0)), "label_weight": shares}
    loss.backward()
    ours = gradients(model, tmp_path, **options)
    for target in model.structure.targets:
        expected = plain.get_submodule(target.name).weight.grad
        torch.testing.assert_close(ours[target.name], expected.T if target.transposed else expected)


def test_small_gradients_do_not_underflow_in_float16(tmp_path):
    plain = tiny.make_model(initializer_range=0.2).requires_grad_(False)
    plain.model.norm.weight *= 2e-7
    plain.half()
    structure = find_structure(plain)
    exact = gradients(working.WorkingModel(plain, structure, torch.float32), tmp_path)
    half = working.WorkingModel(plain, structure, torch.float16)

    def error():
        return max(
            (value - exact[name]).norm() / exact[name].norm() for name, value in gradients(half, tmp_path).items()
        )

    assert error() > 0.3
    half.choose_gradient_scale(IDS[:1])
    assert error() < 0.02


def test_statistics(trained, tmp_path):
    plain, name = copy.deepcopy(trained), "model.layers.0.mlp.up_proj"
    model, xs, gs = working.WorkingModel(trained, find_structure(trained), torch.float32), [], []

    def watch(_, inputs, output):
        xs.append(inputs[0].detach()[0])
        output.register_hook(lambda gradient: gs.append(gradient[0]))

    plain.get_submodule(name).register_forward_hook(watch)
    for window in IDS.split(1):
        (plain(window, labels=window).loss * (tiny.SEQ_LEN - 1)).backward()
    x, g = torch.cat(xs), torch.cat(gs)
    expected = {
        Statistic.INPUT_COVARIANCE: x.T @ x,
        Statistic.INPUT_MAGNITUDE: x.abs().sum(0),
        Statistic.OUTPUT_COVARIANCE: g.T @ g,
        Statistic.INPUT_FISHER: sum((b.T @ a).square().sum(0) for a, b in zip(xs, gs, strict=True)),
    }
    plan = {(kind, name): (kind.shape(80, 32), 0) for kind in Statistic}
    sums = Sums(Ranks(), Workspace(torch.device("cpu"), 10**9, tmp_path), plan)
    add_statistics(model, share(IDS, Ranks(), 4), sums, len(x))
    for (kind, _), total in sums.totals().items():
        torch.testing.assert_close(mirrored(total) if total.ndim == 2 else total, expected[kind] / len(x))
