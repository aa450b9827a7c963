"""The callbacks that the module supplies, in the order in which they act. They work on its `run`."""

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from zssvd_pl.callbacks.answers import Answers, DenseAnswers
from zssvd_pl.callbacks.caching import Caching
from zssvd_pl.callbacks.checkpoints import Checkpoints
from zssvd_pl.callbacks.export import Export
from zssvd_pl.callbacks.guard import Guard
from zssvd_pl.callbacks.record import Record
from zssvd_pl.callbacks.report import Report
from zssvd_pl.callbacks.truncation import Scores, Truncation

_BEFORE_THE_USERS = (Caching, Guard, Record, Scores, Export, Answers, Report)


def callbacks_for(trainer: Trainer, export: Export) -> list[Callback]:
    """A `ModelCheckpoint` that is as Lightning adds it by default gives way to ours."""
    saving, default = [Checkpoints()] if trainer.checkpoint_callbacks else [], vars(ModelCheckpoint())
    present: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    present[:] = [one for one in present if not (type(one) is ModelCheckpoint and vars(one) == default)]
    return [Caching(), Guard(), Record(), Scores(), export, Answers(), Report(), DenseAnswers(), Truncation(), *saving]


def put_in_order(trainer: Trainer) -> None:
    """A user's hook then sees the dense model when the fit starts, an iteration's scores, and at last the export."""
    trainer.callbacks.sort(key=lambda one: not isinstance(one, _BEFORE_THE_USERS))  # type: ignore[attr-defined]
