"""DDP and FSDP2 on CPU processes."""

import json
import os
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
from lightning.pytorch import Trainer

import zssvd_pl
from tests import tiny, two_ranks


@pytest.mark.slow
def test_two_ranks_match_one(fit, fit_arguments, finished, tmp_path):
    two_ranks.compare_with_one(fit, fit_arguments, finished, tmp_path)


@pytest.mark.slow
def test_one_sharded_device_validates(finished):
    arguments = [f"--ckpt_path={finished}/checkpoints/last.ckpt", "--config=fsdp", "--trainer.devices=1"]
    command = [sys.executable, "-m", "zssvd_pl", "validate", *arguments, "--trainer.accelerator=cpu"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    scores = json.loads(printed.splitlines()[-1])
    assert scores["perplexity"]["other"] == pytest.approx(tiny.perplexities(finished)[-1], rel=1e-5)


@pytest.mark.parametrize("precision", ["16-mixed", "64-true"])
def test_a_sharded_trainer_takes_every_precision_and_its_timeout(precision, monkeypatch):
    seen = {}
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda *_, **options: seen.update(options) or 1 / 0)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    strategy = zssvd_pl.ShardedStrategy(timeout=timedelta(hours=3))
    with pytest.raises(ZeroDivisionError):
        Trainer(accelerator="cpu", devices=1, strategy=strategy, precision=precision).strategy.setup_environment()
    assert seen["timeout"] == timedelta(hours=3)


FAILING = """
import os
from zssvd_pl.cli import main
from zssvd_pl.compression.allocation import scoring
from zssvd_pl.errors import ZSSVDError

def fail(*_):
    raise ZSSVDError("trouble on one rank")

if os.environ.get("LOCAL_RANK") == "1":
    scoring.decompose = fail
main()
"""


@pytest.mark.slow
def test_a_failure_on_one_rank_ends_all_with_its_message(fit_arguments, tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    arguments = fit_arguments(tmp_path / "run", "--config=ddp", "--trainer.devices=2")
    done = subprocess.run(
        [sys.executable, tmp_path / "failing.py", *arguments], capture_output=True, text=True, timeout=200
    )
    assert done.returncode != 0
    assert "error: trouble on one rank" in done.stderr
    assert "Traceback" not in done.stderr


RANK_0_FAILS = """
import sys
from zssvd_pl.callbacks import checkpoints, export, guard, report
from zssvd_pl.cli import fit, main

places = [(guard, "refuse_overwrite"), (checkpoints, "write_checkpoint"), (report, "run_report")]
places.append((export.PortableFolder, "write"))
for module, name in places:
    real = getattr(module, name)
    setattr(module, name, lambda *_: {}[name])
    try:
        main([*sys.argv[1:], f"--trainer.default_root_dir={name}"])
    except (KeyError, SystemExit):  # rank 0 lives on, so no closed connection tells the other
        setattr(module, name, real)
"""


@pytest.mark.slow
def test_any_exception_in_the_work_of_rank_0_reaches_the_others(fit_arguments, tmp_path):
    arguments = fit_arguments(tmp_path / "run", "--config=ddp", "--trainer.devices=2", "--trainer.max_epochs=0")
    with two_ranks.started(["-c", RANK_0_FAILS, *arguments], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as ranks:
        said = ranks[1].communicate(timeout=300)[1]
    assert said.count("error: Rank 0 failed with KeyError") == 4
