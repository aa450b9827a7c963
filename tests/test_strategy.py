"""DDP and FSDP2 on two real CPU processes, against one process."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import zssvd_pl
from tests import tiny

FEW = ["--data.calibration_windows=7", "--trainer.max_epochs=1"]
CASES = {
    "uneven": [*FEW, "--model.selection.tokens=160", "--model.correction.tokens=96", "--data.batch_size=2"],
    "one window": [*FEW, "--data.calibration_windows=1", "--data.evaluation_windows=1", "--model.whitening.ridge=0.1"],
    "best": ["--config=best", *FEW, "--model.correction.windows_per_step=3", "--trainer.max_epochs=2"],
    "generated": [*FEW, "--data.generated_share=20", "--data.batch_size=32", "--trainer.max_epochs=0"],
    "bounded": ["--config=remap", *FEW, "--model.memory_limit=1kB", "--model.save_statistics=false"],
    "recompute": ["--config=ablations/recompute", *FEW],
}


def resumed(run, iteration):
    return ["--ckpt_path", run / f"checkpoints/iteration-00{iteration}.ckpt"]


def test_two_ranks_match_one(fit, fit_arguments, finished, tmp_path):
    commands = []
    for strategy in ("ddp", "fsdp"):
        many = tmp_path / strategy
        cases = CASES | {"grown": resumed(finished, 1), "again": [*CASES["best"], *resumed(many / "best", 1)]}
        two = [f"--config={strategy}", "--trainer.devices=2"]
        commands += [fit_arguments(many / name, *case, *two) for name, case in cases.items()]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    worker = [sys.executable, Path(__file__).with_name("rank_worker.py"), json.dumps(commands)]
    ranks = [subprocess.Popen(worker, env=os.environ | group | {"LOCAL_RANK": str(rank)}) for rank in range(2)]
    try:
        singles = {name: fit(*case, name=name) for name, case in CASES.items()} | {"grown": finished}
        assert [rank.wait(900) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()

    for many in (tmp_path / "ddp", tmp_path / "fsdp"):
        shrunk = fit(*CASES["uneven"], *resumed(many / "uneven", 0), name=f"shrunk-{many.name}")
        for one, other in [*((run, many / name) for name, run in singles.items()), (shrunk, many / "uneven")]:
            assert tiny.ranks_of(other) == tiny.ranks_of(one), other
            assert tiny.results_of(other)["dense"] == pytest.approx(tiny.results_of(one)["dense"], rel=1e-6), other
            assert tiny.perplexities(other) == pytest.approx(tiny.perplexities(one), rel=1e-3), other
            exported = [tiny.plain_perplexity(zssvd_pl.load(run / "model")) for run in (one, other)]
            assert exported[0] == pytest.approx(exported[1], rel=1e-3), other
        again, unbroken = (tiny.checkpoint_tensors(many / name) for name in ("again", "best"))
        torch.testing.assert_close(again, unbroken, rtol=0, atol=0)
    sizes = tiny.results_of(tmp_path / "fsdp/best")["sizes"]
    for rank in range(2):
        dense, parts = json.loads((tmp_path / f"fsdp/best/held-{rank}.json").read_text())
        assert dense == sizes["dense_target_bytes"] / 2
        assert parts < 0.7 * sizes["target_bytes"]


FAILING = """
import os
from zssvd_pl.cli import main
from zssvd_pl.compression import truncation
from zssvd_pl.errors import ZSSVDError

def fail(*_):
    raise ZSSVDError("trouble on one rank")

if os.environ.get("LOCAL_RANK") == "1":
    truncation.decompose = fail
main()
"""


def test_a_failure_on_one_rank_ends_all_with_its_message(fit_arguments, tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    arguments = fit_arguments(tmp_path / "run", "--config=ddp", "--trainer.devices=2")
    done = subprocess.run(
        [sys.executable, tmp_path / "failing.py", *arguments], capture_output=True, text=True, timeout=200
    )
    assert done.returncode != 0
    assert "error: trouble on one rank" in done.stderr
    assert "Traceback" not in done.stderr
