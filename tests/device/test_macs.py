"""No Mac has run this. The simulated device shows which operations a run takes, and torch says which MPS has."""

import functools
from pathlib import Path

import pytest
import torch
import torchgen
import yaml

from tests import tiny
from zssvd_pl.algorithm import linalg
from zssvd_pl.compression.plan import workload
from zssvd_pl.runtime import devices
from zssvd_pl.runtime.processes import Processes

RUNS = {
    "zssvd": ["--config=hq", "--model.retention=0.3"],
    "best": ["--config=best", "--model.retention=0.5"],
    "gguf": ["--config=gguf", "--model.bits_per_weight=3.2", "--model.include=[1.mlp]", "--model.storage.annealing=2"],
    "vllm": ["--config=vllm", "--model.bits_per_weight=5", "--model.storage.annealing=2"],
    "mlx": [
        "--config=mlx",
        "--model.target_bytes=200kB",
        "--model.include=[1.mlp.down_proj,lm_head]",
        "--model.storage.annealing=2",
    ],
    "nvfp4": [
        "--config=nvfp4",
        "--config=w4a4",
        "--model.bits_per_weight=6.5",
        "--model.include=[1.mlp]",
        "--model.storage.annealing=2",
    ],
    "mixed": ["--config=mixed", "--model.target_bytes=90kB", "--model.storage.annealing=2"],
    "trellis": ["--config=trellis", "--model.bits_per_weight=3", "--model.include=[1.self_attn.k_proj]"],
}


@functools.cache
def operations_of_mps():
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {entry["func"].partition("(")[0]: entry for entry in yaml.load(table.read_text(), yaml.CSafeLoader)}

    def is_there(entry):
        keys = ", ".join(entry.get("dispatch", {})).split(", ")
        generic = {"MPS", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"} & {*keys}
        return generic or ("structured_delegate" in entry and is_there(entries[entry["structured_delegate"]]))

    return {
        name for name, entry in entries.items() if is_there(entry) or not {"dispatch", "structured_delegate"} & {*entry}
    }


def test_the_table_is_read_rightly():
    assert {"mm", "add.Tensor", "index_select"} <= operations_of_mps() and "take" not in operations_of_mps()


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RUNS)
def test_mps_has_every_operation_of_a_run(recipe, fit, tokenizer, device, simulation, tmp_path, monkeypatch):
    monkeypatch.setattr(linalg, "WITHOUT_EIGH", {simulation.TYPE})
    simulation.missing_dtypes.add(torch.float64)
    simulation.usage.seen.clear()
    tiny.make_model(hidden_size=256 if recipe == "gguf" else 32, intermediate_size=256).save_pretrained(
        tmp_path / "source"
    )
    tokenizer.save_pretrained(tmp_path / "source")
    options = [f"--model.name_or_path={tmp_path}/source", "--data.calibration_windows=2", "--trainer.max_epochs=1"]
    distilled = [] if recipe == "zssvd" else ["--model.correction.skip_below=0"]
    fit("--model.retention=null", *RUNS[recipe], *distilled, *options, *device.options)
    assert not {op.name().removeprefix("aten::") for op in simulation.usage.seen} - operations_of_mps()


def test_a_mac_takes_its_gpu_and_divides_its_one_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert devices.default_device_type() == "mps"
    monkeypatch.setattr(workload, "free_memory", lambda device, _: {"cpu": 16, "mps": 14}[device.type])
    work = workload.Workload(32, 1, 0, 1, 0, torch.float32, "32-true", Processes(torch.device("mps")), 1)
    resources = workload.Resources(None, None, None, False, None, 0).on_this_machine(work)
    assert (resources.device_memory, resources.host_memory) == (12, 4)
