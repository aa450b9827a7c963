"""What of a Lightning trainer a run must refuse or change. Whatever is not named here works as Lightning has it."""

from typing import Any

from lightning.pytorch import Trainer, callbacks
from lightning.pytorch.callbacks.spike import SpikeDetection
from lightning.pytorch.plugins import HalfPrecision, MixedPrecision, TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from zssvd_pl.compression.state.checkpoint_format import SafeCheckpointIO
from zssvd_pl.errors import require

_CUTS = "would cut iterations short; leave it, and set the --data.*_windows options instead"
_NO_AUTOGRAD = "as the correction, and not autograd, changes the weights"
_FLAGS = {  # the only values that are taken, and why
    "fast_dev_run": ((False,), _CUTS),
    "overfit_batches": ((0.0,), _CUTS),
    "limit_train_batches": ((1.0,), _CUTS),
    "limit_val_batches": ((1.0,), _CUTS),
    "val_check_interval": ((1.0,), _CUTS),
    "check_val_every_n_epoch": ((1,), _CUTS),
    "max_steps": ((-1,), _CUTS),
    "min_steps": ((None, 0), "counts steps, which differ between corrections; use min_epochs"),
    "num_sanity_val_steps": ((0, 2), "has no use, as the dense model is scored in full first; leave it"),
    "barebones": ((False,), "turns off the logging by which iterations are scored; leave it"),
}
_CALLBACKS = {
    (
        callbacks.BaseFinetuning,
        callbacks.ModelPruning,
        callbacks.StochasticWeightAveraging,
        callbacks.WeightAveraging,
    ): (f"has no parameters to work on, {_NO_AUTOGRAD}"),
    (callbacks.LearningRateFinder, callbacks.GradientAccumulationScheduler): (
        f"has no optimizer to steer, {_NO_AUTOGRAD}; see the options of --model.correction"
    ),
    (callbacks.BatchSizeFinder,): "would try batches on a model that is half compressed; see `zssvd plan`",
    (SpikeDetection,): "needs a loss for each step, and a correction has none; a bad iteration is never exported",
    (callbacks.BasePredictionWriter,): "is for `predict`, which a run does not have; see `zssvd generate`",
}


def adapt_trainer(trainer: Trainer) -> None:
    strategy = trainer.strategy
    require(
        isinstance(strategy, SingleDeviceStrategy | DDPStrategy) and not isinstance(strategy, DeepSpeedStrategy),
        f"{type(strategy).__name__} is not supported; use --config ddp, or --config fsdp (zssvd_pl.ShardedStrategy).",
    )
    for name, (values, reason) in _FLAGS.items():
        given = getattr(trainer, name)
        require(any(given == value and type(given) is type(value) for value in values), f"--trainer.{name} {reason}.")
    require(trainer.max_epochs != 1000, "max_epochs is Lightning's default of 1000; set it. The paper uses 5.")
    require(
        type(strategy.checkpoint_io) in (TorchCheckpointIO, SafeCheckpointIO),
        f"Checkpoints are written whole and read safely, so leave out {type(strategy.checkpoint_io).__name__}.",
    )
    trainer.num_sanity_val_steps = 0
    trainer.validate_loop.inference_mode = False  # FSDP cannot gather weights in it
    strategy.checkpoint_io = SafeCheckpointIO()
    plugin: Any = trainer.precision_plugin
    if isinstance(plugin, MixedPrecision):
        plugin.scaler = None  # the working model scales its own gradients
    if isinstance(plugin, HalfPrecision) or trainer.precision == "64-true":
        plugin.convert_module = lambda module: module  # and converts its own weights, keeping buffers exact


def require_no_tuning(trainer: Trainer) -> None:
    """Before any callback is set up, and before Lightning refuses in words about manual optimization."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for kinds, reason in _CALLBACKS.items():
            require(not isinstance(callback, kinds), f"{type(callback).__name__} {reason}. Leave it out.")
        if isinstance(callback, callbacks.ModelCheckpoint):
            require(
                not (callback._every_n_train_steps or callback._train_time_interval),  # noqa: SLF001
                "A checkpoint within an iteration could not be resumed; give ModelCheckpoint every_n_epochs instead.",
            )
    for name, value in {
        "gradient_clip_val": trainer.gradient_clip_val,
        "accumulate_grad_batches": trainer.accumulate_grad_batches - 1,
    }.items():
        require(not value, f"--trainer.{name} has no effect, {_NO_AUTOGRAD}; see the options of --model.correction.")
