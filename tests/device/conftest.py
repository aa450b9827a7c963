"""These tests run on the device that `--device` names, and compare with the CPU."""

import gc
from dataclasses import dataclass

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from tests.device import simulated


@dataclass
class Device:
    """`options` put a trainer on it. A GPU's kernels round differently, so there the `tolerance` is wider, and whole
    numbers such as ranks have some `slack`."""

    name: str
    options: list[str]
    tolerance: float
    slack: float = 0

    def held(self):
        gc.collect()
        if self.name.startswith("cuda"):
            torch._C._cuda_clearCublasWorkspaces()
        return torch.accelerator.memory_allocated(self.name)

    def peak_of(self, work):
        gc.collect()
        torch.accelerator.reset_peak_memory_stats(self.name)
        start = torch.accelerator.memory_allocated(self.name)
        work()
        return torch.accelerator.max_memory_allocated(self.name) - start


@pytest.fixture(scope="session", autouse=True)
def device(request):
    if request.config.getoption("--device") == "cuda":
        if not torch.cuda.is_available():
            pytest.exit("There is no GPU; `make test` runs these tests on a simulated one.", returncode=1)
        yield Device("cuda:0", ["--trainer.accelerator=cuda"], 1e-2, 0.1)
        return
    simulated.install()
    with sdpa_kernel(SDPBackend.MATH):
        yield Device(simulated.DEVICE, ["--trainer.accelerator=simulated", "--trainer.strategy=simulated"], 1e-4)


@pytest.fixture
def simulation(device):
    if device.name != simulated.DEVICE:
        pytest.skip("needs the simulated device's meters")
    yield simulated
    simulated.missing_dtypes.clear()
