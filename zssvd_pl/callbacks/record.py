"""Saves the run's whole YAML, and gives its settings to the loggers."""

import shlex
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelSummary, ProgressBar

from zssvd_pl.compression.run import Run
from zssvd_pl.model.source.fingerprints import flattened
from zssvd_pl.runtime.files import write_text

_MARK = "# Written by zssvd_pl\n"


def saved_config(folder: Path) -> Path:
    """One that somebody else wrote is left alone."""
    usual = folder / "config.yaml"
    return usual if not usual.exists() or usual.read_bytes().startswith(_MARK.encode()) else folder / "zssvd.yaml"


def resume_command(folder: Path) -> str:
    last = folder / "checkpoints" / "last.ckpt"
    return shlex.join(["zssvd", "fit", "--config", str(saved_config(folder)), "--ckpt_path", str(last)])


class Record(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        folder, settings = Path(trainer.default_root_dir), run.results.settings
        parts = [*trainer.loggers, *trainer.callbacks]  # type: ignore[attr-defined]
        parts = [one for one in parts if not isinstance(one, ProgressBar | ModelSummary)]
        names = [type(one).__name__ for one in parts if not type(one).__module__.startswith("zssvd_pl.")]
        if lost := [name for name in run.results.extensions if name not in names]:
            run.progress.notice(
                f"The run had the loggers and callbacks {', '.join(lost)}, which a checkpoint alone never brings. To "
                f"have them again, give --config {saved_config(folder).name} from its folder too."
            )
        else:
            run.results.extensions = names
        with run.weights.processes.failing_together():
            if trainer.is_global_zero and not lost:
                whole = pl_module.whole_config or settings | {
                    "trainer": settings["trainer"] | {"default_root_dir": str(folder.absolute())}
                }
                write_text(saved_config(folder), _MARK + yaml.safe_dump(whole, sort_keys=False))
        if trainer.enable_autolog_hparams:
            values = {
                key.replace(".init_args", "").removesuffix(".class_path"): value
                for key, value in flattened(settings, "")
            }
            for logger in trainer.loggers:
                logger.log_hyperparams(
                    {key: str(value) if isinstance(value, list) else value for key, value in values.items()}
                )
