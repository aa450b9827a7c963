"""The callbacks that the module supplies, in the order in which they act. They work on its `run`."""

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from zssvd_pl.callbacks.answers import Answers, DenseAnswers
from zssvd_pl.callbacks.caching import Caching
from zssvd_pl.callbacks.checkpoints import Checkpoints
from zssvd_pl.callbacks.export import Export
from zssvd_pl.callbacks.guard import Guard
from zssvd_pl.callbacks.report import Report
from zssvd_pl.callbacks.truncation import Truncation


def callbacks_for(trainer: Trainer, export: Export) -> list[Callback]:
    """Lightning's default `ModelCheckpoint` gives way to ours; one that the user has set up stays."""
    saving = [Checkpoints()] if trainer.checkpoint_callbacks else []
    present: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    present[:] = [c for c in present if not (type(c) is ModelCheckpoint and c.dirpath is None and c.monitor is None)]
    return [Caching(), Guard(), DenseAnswers(), Truncation(), export, Answers(), Report(), *saving]
