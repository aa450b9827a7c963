"""fit, validate and plan: the commands that LightningCLI configures."""

import json
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from zssvd_pl.callbacks.guard import refuse_overwrite
from zssvd_pl.cli.arguments import DEFAULT_RUN, resolve
from zssvd_pl.cli.parser import Parser
from zssvd_pl.compression.run import Run
from zssvd_pl.data.datamodule import TextDataModule
from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.module import ZSSVDModule
from zssvd_pl.runtime.workspace import format_size
from zssvd_pl.trainer import ranks_of


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from or to validate.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        if self.config.trainer.logger in (None, True):
            kwargs["logger"] = CSVLogger(self.config.trainer.default_root_dir, name="logs")
        return super().instantiate_trainer(**kwargs)

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (ValueError, MisconfigurationException) as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, ZSSVDError):  # the parser wraps our own errors
                cause = cause.__cause__
            raise ZSSVDError(str(cause) if cause else first_line(error)) from error


class _PlanCLI(_CLI):
    """Plans for GPUs that this machine need not have."""

    @property
    def absent_gpus(self) -> bool:
        return self.config.trainer.accelerator in ("cuda", "gpu") and not torch.cuda.is_available()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        return super().instantiate_trainer(**kwargs, **({"accelerator": "cpu"} if self.absent_gpus else {}))


def run(command: str, arguments: list[str]) -> None:
    cli = _configured(command, resolve(arguments))
    module, data, trainer, path = cli.model, cli.datamodule, cli.trainer, cli.config.ckpt_path
    require(trainer.max_epochs is not None and trainer.max_epochs >= 0, "--trainer.max_epochs must be 0 or more.")
    if isinstance(cli, _PlanCLI):
        trainer.datamodule, module.trainer = data, trainer  # type: ignore[attr-defined]
        ranks = replace(ranks_of(trainer), device=torch.device("cuda")) if cli.absent_gpus else None
        print(describe_plan(module._plan(module._source.skeleton, trainer, ranks)))
    elif command == "validate":
        require(path, "validate needs --ckpt_path; for a model folder use `zssvd evaluate`.")
        trainer.loggers = [] if isinstance(trainer.logger, CSVLogger) else trainer.loggers
        trainer.validate(module, datamodule=data, ckpt_path=path, verbose=False, weights_only=True)
        if trainer.is_global_zero:
            print(json.dumps({"iteration": module._run.iteration, "perplexity": module._perplexity}))
    else:
        if not path:
            refuse_overwrite(Path(trainer.default_root_dir))
        trainer.fit(module, datamodule=data, ckpt_path=path, weights_only=True)


def _configured(command: str, arguments: list[str]) -> LightningCLI:
    defaults: dict[str, Any] = {
        "max_epochs": 5,
        "default_root_dir": DEFAULT_RUN,
        "accelerator": "auto" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "enable_model_summary": False,
        "enable_progress_bar": sys.stdout.isatty(),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Lightning objects to arguments that do not come from sys.argv
        return (_PlanCLI if command == "plan" else _CLI)(
            ZSSVDModule,
            TextDataModule,
            save_config_callback=None,
            trainer_defaults=defaults,
            seed_everything_default=False,
            parser_kwargs={"prog": f"zssvd {command}"},
            parser_class=Parser,
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )


def describe_plan(run: Run) -> str:
    budget, needs, limit, work = run.budget, run.needs, run.resources.memory_limit, run.work
    kinds = Counter((t.name.removeprefix(f"{t.block}."), t.rows, t.columns) for t in run.structure.targets)
    whole = budget.dense + budget.other
    rows = {
        "target matrices": f"{format_size(budget.dense)} -> {format_size(budget.expected)}"
        f" (retention {budget.expected / budget.dense:.3f})",
        "whole model": f"{format_size(whole)} -> {format_size(budget.expected + budget.other)}"
        f" ({(budget.expected + budget.other) / whole:.3f})",
        "peak memory per device": f"{format_size(needs.memory(limit))} on {work.devices} x {work.device.type}, "
        + (f"with a limit of {format_size(limit)}" if limit else "with no limit; less if less is free"),
        "  weights": format_size(needs.weights),
        "  passes and decomposition": format_size(needs.scratch),
        "  sums and optimizer state": format_size(needs.state - needs.spilled(limit)),
        "host, mapped from files": format_size(whole),
        "disk, run folder": format_size(needs.outputs + needs.spilled(limit) * work.devices),
        "disk, statistics": f"{format_size(needs.statistics)} in {run.resources.statistics_dir}"
        if needs.statistics
        else "none",
    }
    lines = [f"{len(run.structure.targets)} targets in {len(run.structure.blocks)} blocks of {run.source.name}"]
    lines += [f"  {count:>4} x {name} [{m}, {n}]" for (name, m, n), count in kinds.items()]
    return "\n".join([*lines, *run.structure.notices, "", *(f"{name:<28}{value}" for name, value in rows.items())])
