"""Keeps other libraries' advice, which does not apply to this job, out of a run's output."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from transformers.utils import logging as transformers_logging

_LOGGERS = (
    "lightning",
    "lightning.pytorch",
    "lightning.fabric",
    "transformers",
    "datasets",
    "huggingface_hub",
    "lm_eval",
    "matplotlib",
)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for category in (FutureWarning, DeprecationWarning):
            warnings.filterwarnings("ignore", category=category)
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        if transformers_logging.is_progress_bar_enabled():
            stack.callback(transformers_logging.enable_progress_bar)
            transformers_logging.disable_progress_bar()
        yield


@contextmanager
def as_in_a_command() -> Iterator[None]:
    """For a call from a program, which may have turned gradients off, or autocast on."""
    with quiet_libraries(), torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
