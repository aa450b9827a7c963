"""fit, validate, plan and data: the commands that LightningCLI configures."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from zssvd_pl.callbacks.guard import refuse_overwrite
from zssvd_pl.choices import Settings
from zssvd_pl.cli.arguments import Pairs, checkpoint_in, given_keys, joined, resolve
from zssvd_pl.cli.parser import Parser
from zssvd_pl.cli.plan import describe_data, describe_plan, describe_remedy
from zssvd_pl.compression.plan.duration import estimate_seconds
from zssvd_pl.data.datamodule import TextDataModule
from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.module import ZSSVDModule
from zssvd_pl.trainer import RunLog, processes_of, trainer_defaults, workload_of


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from or to validate.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        if self.config.trainer.logger in (None, True):
            kwargs["logger"] = RunLog(self.config.trainer.default_root_dir, name="logs")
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
    if command == "data":
        print(describe_data(module.source, data))
    elif isinstance(cli, _PlanCLI):
        processes = (
            replace(processes_of(trainer), device=torch.device("cuda")) if cli.absent_gpus else processes_of(trainer)
        )
        work = workload_of(trainer, processes, module.source.skeleton, data)
        plan = module.plan(work, module.resources if cli.absent_gpus else module.resources.on_this_machine(work))
        print(describe_plan(plan, module.source.name, None if cli.absent_gpus else estimate_seconds(plan)))
        if not plan.memory.fits:
            print(describe_remedy(plan, module.plan, arguments))
    elif command == "validate":
        require(path, "validate needs --ckpt_path; for a model folder use `zssvd evaluate`.")
        trainer.loggers = [] if isinstance(trainer.logger, CSVLogger) else trainer.loggers
        trainer.validate(module, datamodule=data, ckpt_path=path, verbose=False, weights_only=True)
        if trainer.is_global_zero:
            print(json.dumps({"iteration": module.run.results.iteration, **module.run.validation.latest}))
    else:
        if not path:
            refuse_overwrite(Path(trainer.default_root_dir), module.method.format)
        elif Path(path) != checkpoint_in(arguments):
            module.progress.notice(f"last.ckpt is damaged or missing, so the run goes on from {Path(path).name}.")
        module.whole_config = _whole(cli)
        trainer.fit(module, datamodule=data, ckpt_path=path, weights_only=True)


def _whole(cli: LightningCLI) -> dict[str, Any]:
    """As it finds the same model, text and folder from anywhere."""
    whole = {
        key: value
        for key, value in yaml.safe_load(cli.parser.dump(cli.config, skip_none=False)).items()
        if key != "ckpt_path"
    }
    whole["model"]["name_or_path"] = cli.model.source.name
    whole["data"] |= cli.datamodule.named_sources() | {"prompts": cli.datamodule.settings["prompts"]}
    whole["trainer"]["default_root_dir"] = str(Path(cli.trainer.default_root_dir).absolute())
    return whole


def given_settings(command: str, pairs: Pairs, recipe: str = "", further: Sequence[str] = ()) -> Settings:
    """What these options of `fit` and their config files set, checked and typed, if they lie over a `recipe`."""
    below = [("--config", recipe)] if recipe else []
    cli = _configured(command, resolve(joined([*below, *pairs])), further)
    parsed = yaml.safe_load(cli.parser.dump(cli.config, skip_none=False))
    return {part: {key: parsed[part][key] for key in keys} for part, keys in given_keys(pairs).items()}


def _configured(command: str, arguments: list[str], further: Sequence[str] = ()) -> LightningCLI:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Lightning objects to arguments that do not come from sys.argv
        cli = (_PlanCLI if command in ("plan", "data") else _CLI)(
            ZSSVDModule,
            TextDataModule,
            save_config_callback=None,
            trainer_defaults=trainer_defaults(),
            seed_everything_default=False,
            parser_kwargs={"prog": f"zssvd {command}"},
            parser_class=type("Parser", (Parser, LightningArgumentParser), {"further_options": further}),
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
    epochs = cli.trainer.max_epochs
    require(epochs is not None and epochs >= 0, "--trainer.max_epochs must be 0 or more.")
    return cli
