"""The way in from Python."""

import copy
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy

from zssvd_pl.choices import merged_recipes, restore_choices
from zssvd_pl.data.datamodule import TextDataModule
from zssvd_pl.data.sources import Source
from zssvd_pl.errors import require
from zssvd_pl.export.base import Exporter
from zssvd_pl.export.folder import PortableFolder, model_of
from zssvd_pl.job import sections_of
from zssvd_pl.module import ZSSVDModule
from zssvd_pl.portable.layers_zssvd import select_kernels
from zssvd_pl.runtime.devices import named_device
from zssvd_pl.runtime.progress import log
from zssvd_pl.runtime.quiet import as_in_a_command
from zssvd_pl.trainer import accelerator_for


def compress(
    model: Any,
    tokenizer: Any,
    calibration: Source,
    retention: float | None = None,
    *,
    recipe: str | Sequence[str] = (),
    iterations: int | None = None,
    output_dir: str | os.PathLike | None = None,
    device: str | torch.device | None = None,
    **options: Any,
) -> Any:
    """Return a compressed copy of a causal language model. The model is not changed.

    The copy's `zssvd_results` are what results.json holds: its sizes, and each iteration's scores.

    Args:
        model: A transformers model, or its hub id, folder or .gguf file.
        tokenizer: Its tokenizer or processor; None is the one saved with the model.
        calibration: A source as on the command line, a list of strings, chats or records, or a `Dataset`.
        retention: The share of the target matrices' storage that is kept.
        recipe: Shipped recipes or YAML files, such as "best" or ["best", "hq"]; later ones and `options` win.
        iterations: Correction iterations; 0 is one-shot. None is the recipe's number, or else 5.
        output_dir: A folder for the model, checkpoints, results and report. Without it nothing of the run is kept.
        device: Where to compute and return the result; None is the model's device, or for a name a GPU if there is
            one. A model on the CPU with device="cuda" needs half the GPU memory.
        options: Any other argument of `ZSSVDModule` or `TextDataModule`.
    """
    config = merged_recipes([recipe] if isinstance(recipe, str | os.PathLike) else recipe)
    given = sections_of(
        {**options, "calibration": calibration} | ({} if retention is None else {"retention": retention})
    )
    sections = {"model": restore_choices(config["model"]) | given["model"], "data": config["data"] | given["data"]}
    iterations = config["trainer"].get("max_epochs", 5) if iterations is None else iterations
    require(iterations >= 0, f"iterations must be 0 or more; got {iterations}.")
    with ExitStack() as stack:
        stack.enter_context(as_in_a_command())
        if is_named := isinstance(model, str | os.PathLike):
            require(tokenizer is None, "A model that is given by its name brings its tokenizer; pass None for that.")
            module = ZSSVDModule(
                os.fspath(model), **{k: v for k, v in sections["model"].items() if k != "name_or_path"}
            )
        else:
            module = ZSSVDModule.from_model(model, tokenizer, **sections["model"])
        if output_dir is None:
            module.writes_model, sections["data"]["prompts"] = False, []
        device = named_device(device if is_named else device or model.device, "device")
        folder = output_dir or stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        trainer = Trainer(
            accelerator=accelerator_for(device),
            strategy=SingleDeviceStrategy(device),
            devices=1,
            max_epochs=iterations,
            default_root_dir=os.fspath(folder),
            enable_checkpointing=output_dir is not None,
            enable_model_summary=False,
            enable_progress_bar=False,
            logger=False,
        )
        trainer.fit(module, datamodule=TextDataModule(**sections["data"]))
        small = copy.deepcopy(model_of(module.run, module.run.weights.gather())).to(device)
    select_kernels(small)
    small.zssvd_results, kind = module.results, module.run.plan.method.format
    if kind and (output := Exporter.named(kind).output) != PortableFolder.output:
        place = f"is {Path(output_dir, output)}" if output_dir else "is written only if you give output_dir"
        log.warning(f"Notice: save_pretrained writes this model in our own format. The one as {kind} {place}.")
    return small
