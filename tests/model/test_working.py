"""Gradients and statistics against plain transformers and autograd."""

import copy

import pytest
import torch
from transformers.models.llama.modeling_llama import LlamaDecoderLayer

from tests import tiny
from zssvd_pl.algorithm.choice import SKETCH, Statistic
from zssvd_pl.model.passes import head, working
from zssvd_pl.model.passes.gradient_scale import choose_gradient_scale
from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.statistics import FULL_MATRIX, statistics, weight_gradients
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.batches import share
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.sums import Slot, mirrored

IDS = tiny.windows_of(tiny.TEXT)[:9]
PREDICTED = IDS[:, 1:].numel()


def measured(model, measurement, batches, tmp_path, room):
    runner = tiny.runner_of(model, tmp_path, room)
    groups = [dict(totals) for _, totals in runner.run(measurement, batches, "test")]
    return {key: total for totals in groups for key, total in totals.items()}


def gradients(model, tmp_path, room=10**9, **options):
    slots = {(FULL_MATRIX, target.name): Slot((target.rows, target.columns), 0) for target in model.structure.targets}
    measurement = weight_gradients(
        model, slots, PREDICTED, lambda _, ids, hidden: Head(model).backward(hidden, ids, **options)
    )
    totals = measured(model, measurement, share(IDS, Processes(), len(IDS)), tmp_path, room)
    return {name: total for (_, name), total in totals.items()}


@pytest.mark.parametrize("room", [0, 10**9], ids=["block by block", "at once"])
@pytest.mark.parametrize("architecture", ["llama", "gpt2", "gemma2", "granite"])
@pytest.mark.parametrize("distilling", [False, True])
def test_chunked_gradients(architecture, distilling, room, tmp_path, monkeypatch):
    monkeypatch.setattr(head, "LOGITS_PER_CHUNK", 1)
    plain = tiny.make_model(architecture, initializer_range=0.2)
    model = working.WorkingModel(plain, find_structure(plain), torch.float32, activation_checkpointing=distilling)
    loss, options = plain(IDS, labels=IDS).loss, {}
    assert Head(model).compare(model.hidden(IDS), IDS)[0] / PREDICTED == pytest.approx(loss.item(), rel=1e-5)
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
    ours = gradients(model, tmp_path, room, **options)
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
    choose_gradient_scale(tiny.runner_of(half, tmp_path), IDS[0])
    assert error() < 0.02


@pytest.mark.parametrize("balancing", [False, True])
@pytest.mark.parametrize("room", [0, 10**9], ids=["block by block", "at once"])
def test_statistics(trained, tmp_path, room, balancing):
    plain, name = copy.deepcopy(trained), "model.layers.0.mlp.up_proj"
    model, xs, gs = working.WorkingModel(trained, find_structure(trained), torch.float32), [], []

    def watch(_, inputs, output):
        xs.append(inputs[0].detach()[0])
        output.register_hook(lambda gradient: gs.append(gradient[0]))

    plain.get_submodule(name).register_forward_hook(watch)
    for window in IDS.split(1):
        (plain(window, labels=window).loss * (tiny.SEQ_LEN - 1)).backward()
    x, g = torch.cat(xs), torch.cat(gs)
    outputs = (g / g.norm(dim=1, keepdim=True).sqrt()).nan_to_num() if balancing else g
    model.gradient_scale = 64.0
    expected = {
        Statistic.INPUT_COVARIANCE: x.T @ x,
        Statistic.INPUT_MAGNITUDE: x.abs().sum(0),
        Statistic.OUTPUT_COVARIANCE: outputs.T @ outputs,
        Statistic.GRADIENT_LENGTH: g.norm(dim=1) * len(x),
        Statistic.WEIGHTED_INPUT: sum(b.square().sum() * a for a, b in zip(x, g, strict=True)),
        Statistic.INPUT_FISHER: sum((b.T @ a).square().sum(0) for a, b in zip(xs, gs, strict=True)),
    }
    sketch = torch.zeros(SKETCH, 80).index_add(0, torch.arange(len(g)) % tiny.SEQ_LEN % SKETCH, outputs)
    expected[Statistic.HELD_BACK_GRADIENT] = sketch.flatten() * len(x) ** 0.5
    slots = {(kind, name): Slot(kind.shape(80, 32, tokens=len(x)), 0) for kind in expected}
    measurement = statistics(model, slots, len(x), balancing=[name] if balancing else [])
    totals = measured(model, measurement, share(IDS, Processes(), 4), tmp_path, room)
    for kind, value in expected.items():
        total = totals[kind, name]
        torch.testing.assert_close(mirrored(total) if total.ndim == 2 else total, value / len(x))


def test_kl_and_agreement_are_those_of_the_full_logits(trained, monkeypatch):
    monkeypatch.setattr(head, "LOGITS_PER_CHUNK", 1)
    model = working.WorkingModel(trained, find_structure(trained), torch.float32)
    own, dense = (trained(ids).logits[:, :-1].log_softmax(-1) for ids in (IDS, IDS.flip(0)))
    _, kl, agreement = Head(model).compare(model.hidden(IDS), IDS, model.hidden(IDS.flip(0))).tolist()
    assert kl == pytest.approx(
        torch.nn.functional.kl_div(own, dense, reduction="sum", log_target=True).item(), rel=1e-5
    )
    assert agreement == (own.argmax(-1) == dense.argmax(-1)).sum()


class Leaky(LlamaDecoderLayer):
    """The second block reads what the first leaves in an argument that they share."""

    def forward(self, hidden_states, *, position_embeddings, **options):
        output = super().forward(hidden_states, position_embeddings=position_embeddings, **options)
        return output + vars(position_embeddings[0]).setdefault("first", output)


def test_blocks_that_share_more_than_their_output_are_never_run_alone(tmp_path):
    plain = tiny.make_model(initializer_range=0.2)
    assert find_structure(plain).separable
    for block in plain.model.layers:
        block.__class__ = Leaky
    model = working.WorkingModel(plain, find_structure(plain), torch.float32)
    assert not model.structure.separable
    plain(IDS, labels=IDS).loss.backward()
    for name, gradient in gradients(model, tmp_path, room=0).items():
        torch.testing.assert_close(gradient, plain.get_submodule(name).weight.grad)
