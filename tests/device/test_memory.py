"""Where things are kept, and what the plan says of that."""

import re

import pytest
import torch
from transformers.models.llama.modeling_llama import LlamaDecoderLayer

from tests import tiny
from zssvd_pl.runtime import devices
from zssvd_pl.runtime.sizes import parse_size
from zssvd_pl.runtime.workspace import Workspace


@pytest.fixture(scope="module")
def deep(tokenizer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("deep")
    sizes = {"hidden_size": 128, "intermediate_size": 352, "num_hidden_layers": 5}
    tiny.make_model(**sizes).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return [
        f"--model.name_or_path={folder}",
        "--model.save_statistics=false",
        "--data.calibration_windows=4",
        "--data.evaluation=[]",
        "--data.held_back_windows=2",
    ]


def test_the_device_comes_first_then_the_host_then_the_disk(device, tmp_path):
    workspace = Workspace(torch.device(device.name), 400, 400, tmp_path)
    kept = [workspace.keep(torch.full((100,), 2.0, device=device.name)) for _ in range(3)]
    places = [(tensor.is_cpu, tensor.is_cpu and tensor.untyped_storage().filename is not None) for tensor in kept]
    assert places == [(False, False), (True, False), (True, True)]
    assert [float(tensor.sum()) for tensor in kept] == [200] * 3


def test_copies_through_pinned_memory_come_whole(device, monkeypatch):
    staged, pinned_like = [], devices._pinned_like if device.name.startswith("cuda") else None

    def stage(piece):
        staged.append(len(piece))
        return pinned_like(piece) if pinned_like else torch.empty_like(piece, device="cpu")

    monkeypatch.setattr(devices, "has_pinned_memory", lambda _: True)
    monkeypatch.setattr(devices, "_pinned_like", stage)
    monkeypatch.setattr(devices, "_PINNED_BYTES", 40)
    values = torch.arange(24.0).view(4, 6)
    assert torch.equal(devices.moved(devices.moved(values, torch.device(device.name)), devices.HOST), values)
    assert staged == [10, 10, 4] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "bound"), [([], 2), (["--config=best", "--data.generated_share=0"], 4)], ids=str)
def test_the_work_does_not_grow_as_the_memory_shrinks(fit, deep, device, monkeypatch, recipe, bound):
    calls, forward = [], LlamaDecoderLayer.forward
    monkeypatch.setattr(LlamaDecoderLayer, "forward", lambda *a, **k: calls.append(a[1].is_cpu) or forward(*a, **k))
    counts = []
    for name, memory in {"free": [], "least": ["--model.memory_limit=1", "--model.device_memory=1"]}.items():
        fit(*recipe, *deep, *device.options, *memory, "--data.batch_size=4", "--trainer.max_epochs=0", name=name)
        counts.append(calls.count(False))
        calls.clear()
    assert counts[0] < counts[1] <= bound * counts[0]


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [[], ["--config=best", "--data.generated_share=0"]], ids=["paper", "best"])
@pytest.mark.parametrize("memory", ["device_memory=16GB", "memory_limit=9MB", "device_memory=1"])
def test_the_plan_is_near_the_peak(fit_arguments, deep, device, simulation, tmp_path, capsys, recipe, memory):
    options = [*recipe, *deep, *device.options, f"--model.{memory}", "--data.batch_size=2", "--data.seq_len=128"]
    _, *arguments = fit_arguments(tmp_path / "run", *options, "--trainer.max_epochs=1")
    tiny.zssvd("plan", *arguments)
    planned = parse_size(re.search(r"peak memory per device +(\S+ \S+)", capsys.readouterr().out)[1], "")
    assert planned == pytest.approx(device.peak_of(lambda: tiny.zssvd("fit", *arguments)), rel=0.25)
