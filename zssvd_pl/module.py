"""The LightningModule. It holds the model and runs the epochs; its callbacks truncate, record and export."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from zssvd_pl.algorithm.correction import Correction
from zssvd_pl.algorithm.selection import Selection
from zssvd_pl.algorithm.storage import Storage
from zssvd_pl.algorithm.whitening import Whitening
from zssvd_pl.compression import checkpoint as checkpoints
from zssvd_pl.compression.method import DEFAULT_RETENTION, DEFAULTS, Method, restore_choices
from zssvd_pl.compression.needs import Resources
from zssvd_pl.compression.optimizers import CorrectionOptimizer, optimizer_class
from zssvd_pl.compression.results import Results
from zssvd_pl.compression.run import Run
from zssvd_pl.compression.weights import Snapshot
from zssvd_pl.data.datamodule import TextDataModule
from zssvd_pl.errors import require
from zssvd_pl.evaluation.perplexity import WindowPerplexity
from zssvd_pl.model.cache import default_folder
from zssvd_pl.model.export import compressed_model
from zssvd_pl.model.source import SourceModel, context_length
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.ranks import Ranks
from zssvd_pl.runtime.workspace import parse_size
from zssvd_pl.trainer import adapt_trainer, ranks_of, workload_of


class ZSSVDModule(LightningModule):
    """Compresses a causal language model. One epoch is one truncate-correct-re-truncate iteration.

    Args:
        name_or_path: A hub id, a local folder or a .gguf file.
        retention: The share of the target matrices' storage that is kept. Without it and target_bytes, 0.8.
        target_bytes: In place of retention, the size of all tensors of the whole model, such as 4GB.
        whitening: The metric of the decomposition. null is ActivationWhitening.
        selection: The rule that gives each matrix its rank. null is ZeroSum.
        correction: What each iteration does. null is ProjectOntoGradient.
        storage: The form of the compressed matrices. null is Factored.
        include: Compress only layers that match one of these patterns, such as mlp or q_proj or layers.1*.
        exclude: Leave layers that match one of these patterns as they are.
        export: Which iteration to export: the best on the held-back text, or the last.
        memory_limit: Working memory per device, beyond the model's weights, such as 8GB. null is 0.7 of what is free.
        activation_checkpointing: Recompute each block in the backward pass, to hold fewer activations.
        statistics_dir: Where calibration statistics are saved for later runs. null is ~/.cache/zssvd_pl/statistics.
        save_statistics: Save calibration statistics, and reuse saved ones.
        trust_remote_code: Run the Python code that comes with the model.
    """

    def __init__(
        self,
        name_or_path: str | None = None,
        retention: float | None = None,
        target_bytes: int | str | None = None,
        whitening: Whitening | None = None,
        selection: Selection | None = None,
        correction: Correction | None = None,
        storage: Storage | None = None,
        include: list[str] | None = None,
        exclude: list[str] | None = None,
        export: Literal["best", "last"] = "best",
        memory_limit: int | str | None = None,
        activation_checkpointing: bool = False,
        statistics_dir: str | None = None,
        save_statistics: bool = True,
        trust_remote_code: bool = False,
    ) -> None:
        super().__init__()
        require(export in ("best", "last"), f"--model.export must be best or last; got {export!r}.")
        self.automatic_optimization = False
        self._method = Method(
            DEFAULT_RETENTION if retention is None and target_bytes is None else retention,
            None if target_bytes is None else parse_size(target_bytes, "--model.target_bytes"),
            whitening or DEFAULTS["whitening"](),
            selection or DEFAULTS["selection"](),
            correction or DEFAULTS["correction"](),
            storage or DEFAULTS["storage"](),
            [include] if isinstance(include, str) else list(include or []),
            [exclude] if isinstance(exclude, str) else list(exclude or []),
        )
        self._resources = Resources(
            None if memory_limit is None else parse_size(memory_limit, "--model.memory_limit"),
            activation_checkpointing,
            Path(statistics_dir or default_folder()).expanduser().absolute() if save_statistics else None,
        )
        self._source = SourceModel(name_or_path and str(name_or_path), trust_remote_code)
        self._export, self._writes_model = export, True
        self._progress = Progress()
        self._prepared: Run | None = None
        self._restored_forms: dict[str, Any] = {}
        self._metrics: dict[str, WindowPerplexity] = {}
        self._perplexity: dict[str, float] = {}
        self._anchor = nn.Parameter(torch.zeros(1))  # DDP and optimizers insist on one trainable parameter

    @classmethod
    def from_model(cls, model: Any, tokenizer: Any, **options: Any) -> Self:
        """A module for a model that is already loaded, which it leaves unchanged."""
        module = cls(**options)
        module._source = SourceModel.holding(model, tokenizer)
        return module

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **options: Any) -> Self:  # type: ignore[override]
        """The module at a checkpoint's iteration, on the device `map_location` or else the CPU.

        `options` replace saved arguments. Pass `name_or_path` if the source model has moved, or `model` and
        `tokenizer` if it is in memory.
        """
        checkpoint = checkpoints.read_checkpoint(checkpoint_path)
        options.pop("weights_only", None)
        options = restore_choices(checkpoint[checkpoints.KEY]["results"]["settings"]["model"]) | options
        module = cls.from_model(**options) if "model" in options else cls(**options)
        module.to(map_location or "cpu").configure_model()
        module.to(module.device).on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module

    @property
    def results(self) -> dict[str, Any]:
        """What `results.json` holds."""
        return self._run.report().as_dict()

    def compressed_model(self) -> Any:
        """The current weights as a transformers model on the CPU; it shares the source's uncompressed weights.

        Every rank must call this, and only rank 0 gets the model.
        """
        snapshot = self._run.weights.gather()
        return compressed_model(self._source.model, *snapshot) if self._run.ranks.rank == 0 else None

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self._run.model.model(*args, **kwargs)

    # Setting up

    @property
    def _run(self) -> Run:
        require(self._prepared, "The module holds no model yet; fit it, or use load_from_checkpoint.")
        assert self._prepared is not None
        return self._prepared

    @property
    def _data(self) -> TextDataModule:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        require(isinstance(data, TextDataModule), "Pass a zssvd_pl.TextDataModule to the trainer as `datamodule`.")
        assert isinstance(data, TextDataModule)
        return data

    def configure_callbacks(self) -> list[Callback]:
        from zssvd_pl.callbacks import callbacks_for  # they are built on this module, so they import it

        return callbacks_for(self.trainer)

    def setup(self, stage: str) -> None:
        """Everything that can fail without the weights comes first."""
        trainer, data = self.trainer, self._data
        adapt_trainer(trainer)
        self._progress.speaking = trainer.is_global_zero
        data._ranks = ranks_of(trainer)
        with self._progress.phase("loading"):
            self._plan(self._source.skeleton, trainer)
            data._read(self._source.tokenizer, context_length(self._source.config), self._progress, stage == "fit")
        if self._prepared is not None:  # from a checkpoint or an earlier call: build it again for this trainer
            earlier, self._prepared = self._prepared, None
            snapshot = earlier.weights.snapshot(earlier.workspace)
            self.configure_model()
            if earlier.iteration >= 0:
                self._run.adopt(replace(earlier.results, seconds={}))
                self._run.weights.restore(snapshot)

    def _plan(self, model: Any, trainer: Trainer | None, ranks: Ranks | None = None) -> Run:
        ranks = ranks or (ranks_of(trainer) if trainer else Ranks(self.device))
        work = workload_of(trainer, ranks, model, self._data if trainer else TextDataModule())
        return Run(self._source, model, self._method, self._resources, work, ranks, self._progress)

    def configure_model(self) -> None:
        trainer = self._trainer
        if self._prepared is None:
            with self._progress.phase("loading"):
                self._progress.say(f"Loading {self._source.name} ...")
                run = self._plan(self._source.model, trainer)
                precision = trainer.precision_plugin.forward_context if trainer else contextlib.nullcontext
                mesh = self.device_mesh["data_parallel"] if run.ranks.sharded and self.device_mesh else None
                run.build(Path(trainer.default_root_dir if trainer else "."), precision, mesh)
            self._prepared, self._model = run, run.model
            run.results.settings["model"] |= {"export": self._export}
            frozen = [name for name, _ in (*self.named_parameters(), *self.named_buffers()) if name != "_anchor"]
            DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(self, frozen)  # equal on all ranks
        if trainer is not None and trainer.state.fn == "fit":
            self._attach(self._data)

    def _attach(self, data: TextDataModule) -> None:
        assert data._calibration is not None
        self._run.attach(data._calibration, data._sets, data._settings)

    def configure_optimizers(self) -> CorrectionOptimizer:
        optimizer = optimizer_class(self._method)(self._anchor, self._method, self._run.budget, self._run.calibration)
        self._data._epoch = lambda: optimizer.batches(self._run.iteration)
        return optimizer

    # One iteration

    @property
    def _optimizer(self) -> CorrectionOptimizer:
        optimizer = self.trainer.optimizers[0]
        assert isinstance(optimizer, CorrectionOptimizer)
        return optimizer

    def on_train_epoch_start(self) -> None:
        run = self._run
        self._progress.say(f"Iteration {run.iteration + 1} ...")
        with self._progress.phase("correction"):
            run.protect_best()
            self._optimizer.begin(run.iteration, sum(row["undone"] for row in run.results.iterations))

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        # Lightning wraps this hook in its precision context; the model enters that for its own passes only.
        with self._progress.phase("correction"), torch.autocast(self.device.type, enabled=False):
            self._optimizer.accumulate(batch)
            if batch.ends_step:
                self.optimizers().step()  # type: ignore[union-attr]

    # Validation

    def on_validation_epoch_start(self) -> None:
        self._metrics = {name: WindowPerplexity(self._run.model, self._run.ranks) for name in self._data._sets}

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        with self._progress.phase("evaluation"):
            list(self._metrics.values())[dataloader_idx].update(batch)

    def on_validation_epoch_end(self) -> None:
        self._perplexity = {name: metric.value() for name, metric in self._metrics.items()}
        # During fit the loggers get one row per iteration from the callback, which also has iteration 0.
        to_loggers = False if self.trainer.state.fn == "fit" else None
        for name, value in self._perplexity.items():
            self.log(f"perplexity/{name}", value, logger=to_loggers, rank_zero_only=True)

    def _validate_now(self, label: str) -> dict[str, float]:
        """The validation loop, for the moments before the first epoch at which Lightning runs none."""
        self.on_validation_epoch_start()
        batches = [(batch, index) for index, loader in enumerate(self._data.val_dataloader()) for batch in loader]
        for number, (batch, index) in enumerate(self._progress.track(batches, label)):
            self.validation_step(batch, number, index)
        return {name: metric.value() for name, metric in self._metrics.items()}

    # Checkpoints

    def state_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override, unused-ignore]
        """Only the compressed layers' tensors; everything else is read from the source model."""
        return dict(self._run.weights.gather().tensors) if self._prepared else {}

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        self._run.weights.restore(Snapshot(self._restored_forms or self._run.weights.forms, state_dict))
        self._restored_forms = {}
        return nn.modules.module._IncompatibleKeys([], [])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {"format_version": checkpoints.FORMAT_VERSION, "forms": self._run.weights.forms, "results": self.results}
        checkpoint[checkpoints.KEY] = own

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved, trainer = checkpoint[checkpoints.KEY], self._trainer
        resuming = trainer is not None and trainer.state.fn == "fit"
        found = checkpoints.differences(saved["results"], self.results, with_data=resuming)
        require(
            not found, f"The checkpoint is from a different run: {'; '.join(found)}. Undo that, or start a new run."
        )
        self._run.adopt(Results(**saved["results"]))
        self._restored_forms = saved["forms"]
        if trainer is not None and resuming:
            require(
                not 0 <= (trainer.max_epochs or 0) < self._run.iteration,
                f"The checkpoint is of iteration {self._run.iteration}; set --trainer.max_epochs to at least that.",
            )
            self._run.recover_best(Path(trainer.ckpt_path or ".").parent)
