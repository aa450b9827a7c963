import os
import subprocess
import sys

from tests import tiny
from zssvd_pl.runtime import eviction


def entry(root, digit, age):
    folder = root / (digit * 16)
    with eviction.holding(folder, f"model {digit}"):
        (folder / "a.safetensors").write_bytes(bytes(1000))
    os.utime(folder / "model.txt", (1e9 - age, 1e9 - age))
    return folder


def test_the_oldest_go_first_but_never_those_in_use_or_not_ours(tmp_path):
    held, old, middle, new, foreign = (
        entry(tmp_path, digit, age) for digit, age in zip("badce", (9, 8, 7, 6, 99), strict=True)
    )
    (foreign / "thesis.tex").touch()
    with eviction.holding(held, "held"):
        os.utime(held / "model.txt", (0, 0))
        assert [gone.folder for gone in eviction.shrink(tmp_path, 3500, coming=1000)] == [old, middle]
        assert [gone.folder for gone in eviction.shrink(tmp_path, 0)] == [new]
    assert [gone.folder for gone in eviction.shrink(tmp_path, 0)] == [held]
    assert (foreign / "a.safetensors").exists()


def test_a_killed_job_holds_nothing(tmp_path):
    folder = entry(tmp_path, "a", 0)
    script = "import pathlib, sys; from zssvd_pl.runtime.eviction import holding\n"
    script += "with holding(pathlib.Path(sys.argv[1]), 'm'): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script, folder], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        assert eviction.shrink(tmp_path, 0) == []
        job.kill()
    assert [gone.folder for gone in eviction.shrink(tmp_path, 0)] == [folder]


def test_a_run_makes_room_and_the_command_lists_and_clears(fit, tmp_path, capsys):
    runs = [
        fit("--trainer.max_epochs=0", f"--data.seed={seed}", "--model.statistics_limit=230kB", name=str(seed))
        for seed in range(3)
    ]
    saved = [tiny.results_of(run)["statistics"] for run in runs]
    assert 2 * saved[0]["bytes"] < 230_000 < 3 * saved[0]["bytes"]
    where = f"--statistics_dir={tmp_path / 'statistics'}"
    capsys.readouterr()
    tiny.zssvd("cache", where)
    *rows, _ = capsys.readouterr().out.splitlines()
    assert [row.split()[0] for row in rows] == [os.path.basename(own["folder"]) for own in saved[1:]]
    assert all(row.endswith("my model-1.5") for row in rows)
    tiny.zssvd("cache", where, "--clear")
    assert not list(tmp_path.glob("statistics/*/*"))


def test_nothing_is_deleted_for_statistics_that_would_not_fit_anyway(fit, tmp_path):
    root = tmp_path / "statistics"
    other = entry(root, "a", 5)
    run = fit("--trainer.max_epochs=0", "--model.statistics_limit=20kB")
    assert "more than --model.statistics_limit" in tiny.results_of(run)["notices"][0]
    assert [own.folder for own in eviction.entries(root)] == [other]
    with eviction.holding(entry(root, "b", 0), "running"):
        assert eviction.shrink(root, 2500, coming=2000) == []
