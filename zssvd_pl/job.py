"""Runs of one model at several sizes, from settings as plain data."""

import copy
import gc
import inspect
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.cli import instantiate_class

from zssvd_pl.algorithm.choice import Choice
from zssvd_pl.choices import Settings, overlaid, restore_choices
from zssvd_pl.compression.plan.method import CHOICES, SIZES
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.run import Run
from zssvd_pl.data.datamodule import TextDataModule
from zssvd_pl.errors import require, suggestion
from zssvd_pl.module import ZSSVDModule
from zssvd_pl.runtime.timeline import Timeline
from zssvd_pl.trainer import RunLog, processes_of, trainer_defaults, workload_of


def sections_of(options: Mapping[str, Any]) -> Settings:
    """Arguments of `ZSSVDModule` and of `TextDataModule`, each under its own heading."""
    homes = dict.fromkeys(inspect.signature(ZSSVDModule).parameters, "model")
    homes |= dict.fromkeys(inspect.signature(TextDataModule).parameters, "data")
    for name in options:
        require(name in homes, f"There is no option {name!r}.{suggestion(name, [*homes, 'iterations'])}")
    return {part: {name: value for name, value in options.items() if homes[name] == part} for part in ("model", "data")}


def described(settings: Settings) -> Settings:
    """With choices that were given as objects as they are written in YAML."""
    model = settings["model"]
    choices = {key: Choice.describe(model[key]) for key in CHOICES.keys() & model if hasattr(model[key], "describe")}
    return settings | {"model": model | choices}


def sized(option: str, value: Any) -> Settings:
    return {"model": dict.fromkeys(SIZES) | {option: value}}


class Job:
    """Its runs share the source, the text, its statistics and the dense model's scores.

    Attributes:
        module: One that only plans, and has the source.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self._scratch = settings, dict[str, Any]()
        self.module = ZSSVDModule(**restore_choices(settings["model"] | dict.fromkeys(SIZES)))
        self.data, self._trainer = TextDataModule(**settings["data"]), _trainer(settings["trainer"])
        self.processes = processes_of(self._trainer)

    def set_data(self, **values: Any) -> None:
        self.settings = overlaid(self.settings, {"data": values})
        self.data = TextDataModule(**self.settings["data"])

    def plan(self, option: str, value: Any, loaded: bool = False) -> Plan:
        work = workload_of(self._trainer, self.processes, self.module.source.skeleton, self.data)
        resources = self.module.resources.on_this_machine(work)
        return self.module.plan(work, resources, loaded, self.module.method.sized(option, value))

    @contextmanager
    def sharing_statistics(self, plan: Plan, scratch: Path | None) -> Iterator[None]:
        """Those that are not to be saved are kept in `scratch` for so long."""
        if scratch and plan.resources.statistics_dir is None:
            self._scratch = {"save_statistics": True, "statistics_dir": str(scratch), "statistics_limit": sys.maxsize}
        try:
            yield
        finally:
            if scratch and self._scratch:
                shutil.rmtree(scratch, ignore_errors=True)

    def fit(
        self, changes: Settings, checkpoint: Path | None = None, timeline: Timeline | None = None, export: bool = True
    ) -> Run:
        gc.collect()  # the run before
        settings = overlaid(self.settings, changes, {"model": self._scratch})
        module = ZSSVDModule.from_module(self.module, **restore_choices(settings["model"]))
        module.writes_model, module.progress.timeline, module.questions = export, timeline, self.module.questions
        _trainer(settings["trainer"]).fit(module, datamodule=self.data, ckpt_path=checkpoint, weights_only=True)
        return module.run


def _trainer(settings: Mapping[str, Any]) -> Trainer:
    arguments = trainer_defaults() | _instantiated(copy.deepcopy(dict(settings)))
    if arguments.get("logger") in (None, True):
        arguments["logger"] = RunLog(arguments["default_root_dir"], name="logs")
    require((arguments["max_epochs"] or 0) >= 0, "--trainer.max_epochs must be 0 or more.")
    return Trainer(**arguments)


def _instantiated(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_instantiated, value))
    if not isinstance(value, dict):
        return value
    value = {key: _instantiated(item) for key, item in value.items()}
    if "class_path" not in value:
        return value
    return instantiate_class((), value | {"init_args": value.get("init_args", {}) | value.get("dict_kwargs", {})})
