from types import SimpleNamespace

import pytest
import torch

from zssvd_pl.runtime import devices


@pytest.mark.parametrize(("share", "right"), [(1.0, 600), (0.5, 400), (0.05, 1)])
def test_cached_memory_is_free_and_a_cap_counts(share, right, monkeypatch):
    """Of 1,000 bytes, other processes have 300. This one uses 100, and torch holds 250 more for it."""
    figures = {"get_memory_info": (350, 1000), "memory_allocated": 100, "memory_reserved": 350, "empty_cache": None}
    for name, value in figures.items():
        monkeypatch.setattr(torch.accelerator, name, lambda *_, value=value: value)
    module = SimpleNamespace(get_per_process_memory_fraction=lambda index: {1: share}[index])
    monkeypatch.setattr(torch, "get_device_module", lambda _: module)
    assert devices.free_memory(torch.device("cuda:1"), 1) == right
