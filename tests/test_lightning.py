"""Lightning's own habits: each callback, logger, profiler and flag does its job, or is refused with the reason."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Callback, Trainer, callbacks, loggers, plugins
from lightning.pytorch.callbacks.spike import SpikeDetection

import zssvd_pl
from tests import tiny
from zssvd_pl import ZSSVDError
from zssvd_pl.callbacks.record import resume_command

PAGE = (Path(__file__).parents[1] / "docs/extending.md").read_text()
FEW = ["--data.calibration_windows=4", "--data.evaluation_windows=2", "--trainer.max_epochs=0"]


@pytest.fixture
def trained_with(dense_folder, inputs, tmp_path):
    def train(epochs=2, **options):
        usual = {"accelerator": "cpu", "default_root_dir": tmp_path, "logger": False, "enable_progress_bar": False}
        module = zssvd_pl.ZSSVDModule(
            str(dense_folder), 0.6, correction=zssvd_pl.Distillation(windows_per_step=2), save_statistics=False
        )
        trainer = Trainer(max_epochs=epochs, **usual | options)
        trainer.fit(module, datamodule=zssvd_pl.TextDataModule(inputs / "text.txt", None, 16, 4, prompts=[]))
        return trainer

    return train


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"callbacks": one}
            for one in (callbacks.BackboneFinetuning(), callbacks.BatchSizeFinder(), SpikeDetection())
        ),
        *({"callbacks": one} for one in (callbacks.LearningRateFinder(), callbacks.ModelPruning("l1_unstructured"))),
        *({"callbacks": one} for one in (callbacks.StochasticWeightAveraging(0.1), callbacks.EMAWeightAveraging())),
        *(
            {"callbacks": one}
            for one in (callbacks.GradientAccumulationScheduler({1: 2}), callbacks.BasePredictionWriter())
        ),
        {"callbacks": callbacks.ModelCheckpoint(every_n_train_steps=1)},
        {"plugins": plugins.AsyncCheckpointIO()},
        *({name: 2} for name in ("accumulate_grad_batches", "gradient_clip_val", "min_steps", "max_steps")),
        {"num_sanity_val_steps": 5},
    ],
    ids=lambda options: re.sub(r"<(\w+\.)*| object.*", "", str(options)),
)
def test_what_cannot_do_its_job_is_refused(options, trained_with):
    ((name, value),) = options.items()
    with pytest.raises(ZSSVDError, match=name if isinstance(value, int) else type(value).__name__):
        trained_with(**options)


def test_the_page_has_every_flag():
    names = set(inspect.signature(Trainer).parameters) - {"accelerator", "logger", "callbacks", "plugins", "max_epochs"}
    names -= {"profiler", "default_root_dir", "model_registry", "accumulate_grad_batches"}
    assert not [name for name in names if f"`{name}`" not in PAGE and not name.startswith(("enable_", "gradient_clip"))]


def test_callbacks_loggers_and_the_profiler_do_their_jobs(trained_with, tmp_path):
    seen = []

    class Watch(Callback):
        def on_fit_start(self, trainer, module):
            seen.append(len(module.run.results.iterations))

        def on_train_epoch_end(self, trainer, module):
            seen.append(len(module.results["iterations"]))
            assert trainer.callback_metrics["kl/held_back"] == pytest.approx(
                module.results["iterations"][-1]["kl"]["held_back"]
            )

        def on_fit_end(self, trainer, module):
            seen.append((tmp_path / "model/config.json").exists() and module.results["exported_iteration"] is not None)

    mine = callbacks.ModelCheckpoint(filename="mine-{epoch}", save_top_k=-1)
    throughput = callbacks.ThroughputMonitor(lambda _: 1, window_size=2)
    watching = [
        callbacks.LearningRateMonitor(),
        callbacks.DeviceStatsMonitor(),
        throughput,
        callbacks.RichProgressBar(),
    ]
    logs = [loggers.CSVLogger(tmp_path / "csv"), loggers.TensorBoardLogger(tmp_path / "board")]
    trainer = trained_with(
        callbacks=[Watch(), mine, *watching],
        logger=logs,
        profiler="simple",
        log_every_n_steps=1,
        enable_progress_bar=True,
    )
    assert seen == [0, 2, 3, True] and "[zssvd]calibration" in trainer.profiler.recorded_durations
    assert all(yaml.safe_load(Path(one.log_dir, "hparams.yaml").read_text())["model.retention"] == 0.6 for one in logs)
    columns = Path(logs[0].log_dir, "metrics.csv").read_text().splitlines()[0]
    assert all(name in columns for name in ("kl/held_back", "lr-", "cpu_percent", "samples"))
    files = sorted(tmp_path.rglob("mine-*.ckpt"))
    assert [zssvd_pl.ZSSVDModule.load_from_checkpoint(file).run.results.iteration for file in files] == [1, 2]


@pytest.mark.parametrize("way", ["early", "time"])
def test_a_run_stops_after_a_whole_iteration_and_its_card_says_so(way, trained_with, tmp_path):
    stopping = callbacks.EarlyStopping("kl/held_back", stopping_threshold=99)

    class Late(callbacks.Timer):
        def time_elapsed(self, *_):
            return 1e9 * bool(stopping.wait_count)

        def on_train_batch_start(self, *_):
            stopping.wait_count = 1

    trainer = trained_with(5, callbacks=stopping if way == "early" else Late("00:00:01:00"))
    assert (
        len(tiny.results_of(tmp_path)["iterations"]) == 2
        and "max_epochs: 1" in (tmp_path / "model/README.md").read_text()
    )
    whole = trained_with(1, default_root_dir=tmp_path / "whole")
    torch.testing.assert_close(trainer.lightning_module.state_dict(), whole.lightning_module.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("profiler", ["advanced", "pytorch"])
def test_other_profilers_and_flags_change_no_result(profiler, trained_with, tmp_path):
    flags = {"sync_batchnorm": True, "use_distributed_sampler": False, "reload_dataloaders_every_n_epochs": 1}
    flags |= {"inference_mode": False, "detect_anomaly": True, "limit_test_batches": 0, "enable_model_summary": True}
    odd, plain = trained_with(profiler=profiler, **flags), trained_with(default_root_dir=tmp_path / "plain")
    torch.testing.assert_close(odd.lightning_module.state_dict(), plain.lightning_module.state_dict())


def test_iteration_0_is_among_the_metrics(trained_with, tmp_path):
    found = trained_with(0).callback_metrics["kl/held_back"]
    assert found == pytest.approx(tiny.results_of(tmp_path)["iterations"][0]["kl"]["held_back"])


@pytest.fixture
def own_rule(tmp_path, monkeypatch):
    """Without the decorator, and under the name of one of ours."""
    monkeypatch.chdir(tmp_path), monkeypatch.setattr(sys, "path", list(sys.path))
    rule = (
        re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1].replace("@dataclass\n", "").replace("Energy", "Uniform")
    )
    (tmp_path / f"{(name := f'lab_{tmp_path.name}')}.py").write_text(rule)
    return f"{name}.Uniform"


def test_ones_own_rule_logger_and_seed_through_a_resume(own_rule, fit, refused, tmp_path, capsys):
    logger = f'--trainer.logger={{"class_path": "CSVLogger", "init_args": {{"save_dir": "{tmp_path}/logs"}}}}'
    assert "Cannot import the selection labb.Uniform" in refused(fit, "--model.selection=labb.Uniform")
    run = fit(*FEW, f"--model.selection={own_rule}", "--model.selection.power=2", logger, "--seed_everything=7")
    settings = tiny.results_of(run)["settings"]
    assert settings["model"]["selection"] == {"class_path": own_rule, "init_args": {"power": 2}}
    assert settings["data"]["seed"] == 7 and "PL_GLOBAL_SEED" not in os.environ
    tiny.zssvd(*shlex.split(resume_command(run))[1:], "--trainer.max_epochs=1")
    assert sum(len(file.read_text().splitlines()) - 1 for file in tmp_path.glob("logs/**/metrics.csv")) == 2
    capsys.readouterr(), tiny.zssvd("fit", f"--ckpt_path={run}/checkpoints/last.ckpt", "--trainer.max_epochs=2")
    assert (
        "had the loggers and callbacks CSVLogger" in capsys.readouterr().err
        and "CSVLogger" in (run / "config.yaml").read_text()
    )
    checkpoint = torch.load(run / "checkpoints/last.ckpt", weights_only=True)
    checkpoint["zssvd"]["results"]["settings"]["model"]["selection"]["class_path"] = "planted.Rule"
    torch.save(checkpoint, tmp_path / "theirs.ckpt"), (tmp_path / "planted.py").write_text("1 / 0")
    for command in (["fit"], ["validate"], ["export", "--output=out"]):
        assert "never imports" in refused(tiny.zssvd, *command, f"--ckpt_path={tmp_path}/theirs.ckpt")


@pytest.mark.slow
def test_the_page_from_the_rule_to_its_row(dense_folder, inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), monkeypatch.setattr(sys, "path", list(sys.path))
    rule, commands = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)
    Path("my_rule.py").write_text(rule)
    given = {"MODEL": str(dense_folder), "TEXT": f"{inputs}/text.txt", "SCORED": f"{inputs}/other.txt", "LENGTH": "32"}
    listing = 'zssvd() { printf "%q " "$@"; echo; }\n' + commands
    for line in subprocess.check_output(["bash", "-c", listing], env=os.environ | given, text=True).splitlines():
        words = shlex.split(line)
        tiny.zssvd(*(part for word in words for part in (sorted(Path().glob(word)) if "*" in word else [word])))
    rows = [line.split(" & ") for line in Path("table.tex").read_text().splitlines() if " & " in line]
    assert [row[:2] for row in rows[2:]] == [["ZeroSum", "3"], [r"my\_rule.Energy", "3"]] and r"$\pm$" in rows[3][5]
    assert 0.58 < float(rows[3][2]) <= 0.6


@pytest.mark.slow
def test_a_closed_pipe_is_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "zssvd_pl", "fit", "--help"], stdout=writer, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")
