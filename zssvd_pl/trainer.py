"""What a run reads from a Lightning trainer."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator, AcceleratorRegistry
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh

from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.workload import Workload
from zssvd_pl.data.datamodule import Reader, Text, TextDataModule
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.model.passes.working import Precision
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime.devices import compute_dtype, default_device_type
from zssvd_pl.runtime.eviction import write_problem
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress, log
from zssvd_pl.strategy import ShardedStrategy
from zssvd_pl.writing.own_text import OwnText, text_folders

DEFAULT_RUN = "zssvd-run"
_APART = 2**21  # from the seed of given text, which the model may have written too
_PRECISIONS = {"bf16-true": torch.bfloat16, "16-true": torch.float16, "64-true": torch.float64}


def accelerator_for(device: torch.device) -> Accelerator:
    """The one among Lightning's accelerators, its own and any that were registered, that drives a device."""
    for name in AcceleratorRegistry.available_accelerators():
        kind = AcceleratorRegistry[name]["accelerator"]
        if kind.is_available() and kind.get_parallel_devices(kind.parse_devices(1))[0].type == device.type:
            return kind()  # type: ignore[no-any-return, unused-ignore]
    raise ZSSVDError(f"Lightning has no accelerator for the device {device}; register one, or pass device='cpu'.")


def processes_of(trainer: Trainer) -> Processes:
    strategy = trainer.strategy
    return Processes(
        strategy.root_device, trainer.global_rank, trainer.world_size, isinstance(strategy, ShardedStrategy)
    )


def workload_of(trainer: Trainer | None, processes: Processes, model: Any, data: TextDataModule) -> Workload:
    """Lightning's default precision, 32-true, leaves a model in its own dtype."""
    dtype = _PRECISIONS.get(str(trainer.precision) if trainer else "", compute_dtype(model.dtype, processes.device))
    fitting = trainer is not None and trainer.state.fn != "validate"
    return Workload(
        seq_len=data.seq_len,
        windows=data.calibration_windows,
        generated_windows=round(data.generated_share * data.calibration_windows),
        batch_size=data.batch_size,
        iterations=abs(trainer.max_epochs or 0) if trainer and fitting else 0,
        dtype=dtype,
        precision=str(trainer.precision) if trainer else "32-true",
        processes=processes,
        local_processes=trainer.num_devices if trainer else 1,
        held_back_windows=data.held_back_windows,
    )


def current_workload(trainer: Trainer | None, device: torch.device, model: Any) -> Workload:
    """Without a trainer, that of one process on `device`."""
    if trainer is None:
        return workload_of(None, Processes(device), model, TextDataModule())
    return workload_of(trainer, processes_of(trainer), model, _datamodule(trainer))


def placement_of(trainer: Trainer | None) -> tuple[Path, Precision, DeviceMesh | None]:
    """The run's folder, the context of its passes, and the devices that its blocks are sharded over."""
    if trainer is None:
        return Path(), contextlib.nullcontext, None
    mesh = trainer.strategy.device_mesh["data_parallel"] if isinstance(trainer.strategy, ShardedStrategy) else None
    return Path(trainer.default_root_dir), trainer.precision_plugin.forward_context, mesh


def read_text(trainer: Trainer, source: SourceModel, progress: Progress) -> Text:
    """Calibration text only for `fit`."""
    fitting = trainer.state.fn == "fit"
    text = _datamodule(trainer).read(Reader.of(source.skeleton, source.tokenizer), progress, fitting)
    return text if fitting else text._replace(calibration=None)


def generated_text(trainer: Trainer | None, source: SourceModel, plan: Plan, progress: Progress) -> Tensor | None:
    """The windows that the dense model writes for `fit`: those to hold back, and then its share. Collective."""
    work, resources = plan.work, plan.resources
    if trainer is None or trainer.state.fn != "fit" or not work.generated_windows:
        return None
    data = _datamodule(trainer)
    text = OwnText(source, data.held_back_windows + work.generated_windows, work.seq_len, data.seed + _APART)
    folders = text_folders(resources.statistics_dir)
    folders = [folder for folder in folders if not write_problem(folder)] or [Path(trainer.default_root_dir)]
    return text.obtain(folders, plan.structure, work.processes, plan.writing_memory, progress)


def _datamodule(trainer: Trainer) -> TextDataModule:
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, TextDataModule):
        raise ZSSVDError("Pass a zssvd_pl.TextDataModule to the trainer as `datamodule`.")
    return data


class RunLog(CSVLogger):
    """results.json holds the same, so a log that cannot be written does not end a run."""

    _failed = False

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        self._attempt(super().log_hyperparams, *args, **kwargs)

    def log_metrics(self, *args: Any, **kwargs: Any) -> None:
        self._attempt(super().log_metrics, *args, **kwargs)

    def save(self) -> None:
        self._attempt(super().save)

    def _attempt(self, write: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        try:
            if not self._failed:
                write(*args, **kwargs)
        except OSError as error:
            self._failed = True
            log.warning("Notice: The run goes on without its log in %s: %s.", self.root_dir, error.strerror)


def trainer_defaults() -> dict[str, Any]:
    return {
        "max_epochs": 5,
        "default_root_dir": DEFAULT_RUN,
        "accelerator": default_device_type(),
        "devices": 1,
        "enable_model_summary": False,
        "enable_progress_bar": sys.stdout.isatty(),
    }
