import random
import socket

import psutil
import pytest
import torch

from zssvd_pl import ZSSVDError
from zssvd_pl.runtime.batches import share
from zssvd_pl.runtime.files import atomic, remove_leftovers, write_text
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.sizes import parse_size
from zssvd_pl.runtime.sums import Slot, Sums, mirrored
from zssvd_pl.runtime.symmetric import folded, folded_size, unfolded
from zssvd_pl.runtime.workspace import Workspace

CPU = torch.device("cpu")


@pytest.mark.parametrize("seed", range(30))
def test_ranks_see_each_window_once_and_take_the_same_steps(seed):
    generator = random.Random(seed)
    count, ranks, size, step = (generator.randint(1, top) for top in (20, 6, 4, 9))
    windows = torch.arange(count)[:, None].expand(-1, 3)
    shares = [share(windows, Processes(CPU, rank, ranks), size, step=step) for rank in range(ranks)]
    seen = [int(row[0]) for batches in shares for batch in batches if batch.indices for row in batch.ids]
    assert sorted(seen) == list(range(count))
    assert len({tuple((batch.ends_step, batch.step_windows) for batch in batches) for batches in shares}) == 1


@pytest.mark.parametrize("capacity", [0, 10**8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_gram_sums_in_memory_and_on_disk(tmp_path, capacity, dtype):
    x = torch.randn(2, 3, 10, 300, generator=torch.Generator().manual_seed(0)).to(dtype)
    sums = Sums(Processes(), {"c": Slot((300, 300), 0)}, Workspace(CPU, capacity, 0, tmp_path).zeros)
    for batch in x:
        sums.add_gram("c", batch, 0.5)
    rows = x.double().view(-1, 300)
    torch.testing.assert_close(mirrored(sums.totals()["c"]), (rows.T @ rows / 2).float())
    assert not list(tmp_path.iterdir())


def test_the_workspace_counts_tensors_until_they_are_freed(tmp_path):
    workspace = Workspace(CPU, 1000, 0, tmp_path)
    held, spilled = workspace.zeros((200,)), workspace.keep(torch.ones(200))
    assert (workspace.on_device.free, spilled.sum()) == (200, 200)
    del held
    assert workspace.on_device.free == 1000


def test_a_failed_write_leaves_the_old_folder(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "old").touch()
    with pytest.raises(ZSSVDError, match="No space"), atomic(tmp_path / "model") as partial:
        partial.mkdir()
        raise OSError(28, "No space left on device")
    assert [path.name for path in tmp_path.rglob("*")] == ["model", "old"]


def test_sizes():
    assert [parse_size(size, "x") for size in (5, "2GB", "1.5 KiB", "3m", "2e9")] == [5, 2e9, 1536, 3e6, 2e9]
    for size in ("two", -1, 0, "2 GX"):
        with pytest.raises(ZSSVDError, match="--limit"):
            parse_size(size, "--limit")


@pytest.mark.parametrize("side", [1, 2, 7, 40])
def test_a_symmetric_matrix_comes_back_from_half_or_a_quarter_of_its_size(side):
    x = torch.randn(9, side, generator=torch.Generator().manual_seed(side)) * torch.logspace(-9, 3, side)
    x[:, side // 2] = 0
    matrix = mirrored(x.T @ x)
    assert torch.equal(unfolded(folded(matrix.tril(), narrow=False)), matrix)
    parts, units = folded(matrix.tril(), narrow=True), matrix.diagonal().sqrt()
    assert ((unfolded(parts) - matrix).abs() <= 2e-5 * units * units[:, None]).all()
    assert sum(part.nbytes for part in parts.values()) == folded_size(side, narrow=True)


def test_two_machines_with_one_process_id_keep_apart(tmp_path, monkeypatch):
    with atomic(tmp_path / "file") as ours:
        ours.write_text("ours")
        monkeypatch.setattr(socket, "gethostname", lambda: "another")
        monkeypatch.setattr(psutil, "pid_exists", lambda _: False)
        remove_leftovers(tmp_path)
        write_text(tmp_path / "file", "theirs")
        assert ours.read_text() == "ours"
    assert [path.read_text() for path in tmp_path.iterdir()] == ["ours"]


def test_an_experts_few_tokens_wait_for_one_product(monkeypatch):
    products, add = [], Sums._add_gram
    monkeypatch.setattr(
        Sums, "_add_gram", lambda self, key, x, *more: products.append(len(x)) or add(self, key, x, *more)
    )
    sums, x = Sums(Processes(), {"expert": Slot((64, 64), 0, routed=True)}, torch.zeros), torch.randn(40, 64)
    for some in x.clone().split(4):
        sums.add_gram("expert", some, 0.5)
        some.zero_()  # as a block that works in place may
    torch.testing.assert_close(mirrored(sums.totals()["expert"]), x.T @ x / 2)
    assert products == [16, 16, 8]
