import pytest
import torch

from zssvd_pl.runtime import devices
from zssvd_pl.runtime.cgroups import cgroup_headroom

V2 = {
    "proc/self/cgroup": "0::/jobs/one",
    "sys/fs/cgroup/jobs/one/memory.max": "max",
    "sys/fs/cgroup/jobs/one/memory.current": "500",
    "sys/fs/cgroup/jobs/one/memory.stat": "anon 500",
    "sys/fs/cgroup/jobs/memory.max": "1000",
    "sys/fs/cgroup/jobs/memory.current": "900",
    "sys/fs/cgroup/jobs/memory.stat": "anon 600\ninactive_file 200\nactive_file 100",
}
V1_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "700",
    "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 100",
}


@pytest.mark.parametrize(("files", "right"), [(V2, [400]), (V1_IN_A_CONTAINER, [400]), ({}, [])])
def test_what_the_limits_leave(tmp_path, files, right):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(cgroup_headroom(tmp_path)) == right


def test_the_least_limit_bounds_the_free_memory(monkeypatch):
    monkeypatch.setattr(devices, "cgroup_headroom", lambda: [900, 400])
    assert devices.free_memory(torch.device("cpu"), 2) == 200
