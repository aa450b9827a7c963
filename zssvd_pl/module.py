"""The LightningModule: the options, and Lightning's hooks. The method itself is compression/compress.py."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.profilers import SimpleProfiler
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from zssvd_pl.adapting import adapt_trainer, require_no_tuning
from zssvd_pl.algorithm.selection import Selection
from zssvd_pl.algorithm.storage import Storage
from zssvd_pl.algorithm.whitening import Whitening
from zssvd_pl.callbacks import callbacks_for, put_in_order
from zssvd_pl.callbacks.export import Export
from zssvd_pl.choices import make_method, restore_choices
from zssvd_pl.compression.corrections.base import Correction
from zssvd_pl.compression.pipelines.base import Pipeline
from zssvd_pl.compression.plan.formats import FormatOptions
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.compression.resume import adopt_results
from zssvd_pl.compression.run import Run, attach_text, start_run
from zssvd_pl.compression.state.checkpoint_format import FORMAT_VERSION, KEY, read_checkpoint
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.compression.validation import DenseScores
from zssvd_pl.errors import ZSSVDError, require, require_positive, words_of
from zssvd_pl.evaluation.answers import Question
from zssvd_pl.export.base import Exporter
from zssvd_pl.export.folder import model_of
from zssvd_pl.export.planning import make_plan
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.optimizer import CorrectionOptimizer
from zssvd_pl.portable.layers_zssvd import select_kernels
from zssvd_pl.portable.layout_zssvd import Schemes, schemes_as_json, schemes_from_json
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import HOST, named_device
from zssvd_pl.runtime.eviction import default_folder
from zssvd_pl.runtime.files import absolute_if_local
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.sizes import parse_size
from zssvd_pl.trainer import current_workload, generated_text, placement_of, read_text


class ZSSVDModule(LightningModule):
    """Compresses a causal language model. One epoch is one truncate-correct-re-truncate iteration.

    Args:
        name_or_path: A hub id, a local folder or a .gguf file.
        retention: The share of the target matrices' storage that is kept. Without any size, 0.8.
        target_bytes: In place of retention, the size of all tensors of the whole model, such as 4GB.
        whitening: The Hessians that weigh the errors. null is ActivationWhitening.
        selection: The rule that gives each matrix its rank. null is ZeroSum.
        correction: What each iteration does. null is ProjectOntoGradient.
        storage: The scheme of the compressed matrices. null is Factored.
        include: Compress only layers that match one of these patterns, such as mlp or q_proj or layers.1*.
        exclude: Leave layers that match one of these patterns as they are.
        export: Which iteration to export: the best on the held-out text, or the last.
        memory_limit: Working memory per device, beyond the model's weights, such as 8GB. null is what the device has.
        activation_checkpointing: Recompute each block in the backward pass, to hold fewer activations.
        statistics_dir: Where calibration statistics are saved for later runs. null is ~/.cache/zssvd_pl/statistics.
        save_statistics: Save calibration statistics, and reuse saved ones.
        trust_remote_code: Run the Python code that comes with the model.
        revision: The branch, tag or commit of a model on the hub.
        device_memory: All the memory of each device, such as 24GB. A larger model goes in turns. null is what is free.
        host_memory: The RAM of each node, for what the devices cannot hold. null is what is free.
        bits_per_weight: In place of retention, the targets' mean bits, all included. Packed storage's default is 4.25.
        text_only: Of a model that also sees, take only the language model, where transformers has a class for that.
        statistics_limit: The most that statistics_dir holds; those of the oldest finished runs are deleted first.
        max_kl: In place of a size, find the smallest model whose KL from the dense one on held-out text is within it.
        format: Write it for another runtime, and keep to what that can hold: gguf, compressed-tensors, mlx or pruned.
        pipeline: Whether a matrix is fitted to the dense model's inputs or to the compressed one's. null is Basic.
        require_format: Refuse a model that the format cannot hold. With false it is left out then, with a notice.
        gguf_template: A llama.cpp checkout, or this model's BF16 or F16 GGUF file, also as OWNER/REPOSITORY/FILE.gguf.
            null is our own description of the family if we have one, and else what `zssvd converter` has fetched.
        gguf_split_size: Write the GGUF model in parts of at most this size, such as 48GB.
        rotate: First fold Hadamard rotations of the residual stream and of each head's values into the weights.
        accept: The ways in which the result may be less than its source, such as vision. A refusal names each.
        context: The tokens of a sequence that the printed commands have the runtime make room for. null is its choice.
        sequences: How many of those it serves at once.
        kv_cache: The width of its cached keys and values. For vLLM, 8bit writes FP8 scales, and is part of the scores.
    """

    writes_model, _is_reopened = True, False
    questions: Sequence[Question] = ()  # that the exported model and the dense one answer in full
    whole_config: dict[str, Any] | None = None  # with the trainer's, if a command line has set it up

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
        revision: str | None = None,
        device_memory: int | str | None = None,
        host_memory: int | str | None = None,
        statistics_limit: int | str = "200GB",
        bits_per_weight: float | None = None,
        text_only: bool = False,
        max_kl: float | None = None,
        format: str | None = None,
        pipeline: Pipeline | None = None,
        require_format: bool = True,
        gguf_template: str | None = None,
        gguf_split_size: int | str | None = None,
        rotate: bool = False,
        accept: str | list[str] | None = None,
        context: int | None = None,
        sequences: int = 1,
        kv_cache: Literal["16bit", "8bit"] = "16bit",
    ) -> None:
        super().__init__()
        require(export in ("best", "last"), f"--model.export must be best or last; got {export!r}.")
        self.automatic_optimization = False
        self.method = make_method(
            retention=retention,
            target_bytes=_size(target_bytes, "target_bytes"),
            bits_per_weight=bits_per_weight,
            max_kl=max_kl,
            whitening=whitening,
            selection=selection,
            correction=correction,
            storage=storage,
            include=include,
            exclude=exclude,
            format=format and Exporter.named(format).name,
            pipeline=pipeline,
        )
        self.resources = Resources(
            _size(memory_limit, "memory_limit"),
            _size(device_memory, "device_memory"),
            _size(host_memory, "host_memory"),
            activation_checkpointing,
            Path(statistics_dir or default_folder()).expanduser().absolute() if save_statistics else None,
            parse_size(statistics_limit, "--model.statistics_limit"),
        )
        self.source = SourceModel(name_or_path and str(name_or_path), trust_remote_code, revision, text_only, rotate)
        template, split_size = (
            gguf_template and absolute_if_local(gguf_template),
            _size(gguf_split_size, "gguf_split_size"),
        )
        for option, value in {"gguf_template": template, "gguf_split_size": split_size}.items():
            require(value is None or format == "gguf", f"--model.{option} is for --config gguf; leave it out.")
        require_positive(**{"model.context": context, "model.sequences": sequences})
        require(kv_cache in ("16bit", "8bit"), f"--kv_cache must be 16bit or 8bit; got {kv_cache!r}.")
        self._format_options = FormatOptions(template, split_size, words_of(accept), context, sequences, kv_cache)
        self._export, self._require_format, self.progress = export, require_format, Progress()
        self._run: Run | None = None
        self._restored_schemes: Schemes = {}
        self.dense_scores: DenseScores | None = None
        self._anchor = nn.Parameter(torch.zeros(1, device=HOST))  # DDP and optimizers insist on one that is trained

    @classmethod
    def from_model(cls, model: Any, tokenizer: Any, **options: Any) -> Self:
        """A module for a model that is already loaded, which it leaves unchanged."""
        module = cls(**options)
        module.source = SourceModel.holding(model, tokenizer, module.source.rotate)
        return module

    @classmethod
    def from_module(cls, other: "ZSSVDModule", **options: Any) -> Self:
        """A module for the same model and text at other settings, which shares the source and what that has scored."""
        module = cls(**options)
        module.source = other.source
        module.dense_scores = other.dense_scores = other.dense_scores or DenseScores()
        return module

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **options: Any) -> Self:  # type: ignore[override]
        """The module at a checkpoint's iteration, on the device `map_location` or else the CPU.

        `options` replace saved arguments. Pass `name_or_path` if the source model has moved, or `model` and
        `tokenizer` if it is in memory.
        """
        checkpoint, device = read_checkpoint(checkpoint_path), named_device(map_location or HOST, "map_location")
        options.pop("weights_only", None)
        options = restore_choices(checkpoint[KEY]["results"]["settings"]["model"]) | options
        module = cls.from_model(**options) if "model" in options else cls(**options)
        module._is_reopened = True  # noqa: SLF001
        module.to(device).configure_model()
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module.to(device)

    @property
    def results(self) -> dict[str, Any]:
        """What `results.json` holds."""
        return self.run.report()

    def compressed_model(self) -> Any:
        """The current weights as a transformers model on the CPU; it shares the source's uncompressed weights.

        Every process must call this, and only process 0 gets the model.
        """
        snapshot = self.run.weights.gather()
        if self.run.weights.processes.index != 0:
            return None
        model = model_of(self.run, snapshot)
        select_kernels(model)
        return model

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.run.weights.model.model(*args, **kwargs)

    # What the callbacks, the DataModule and the commands work with

    @property
    def run(self) -> Run:
        if self._run is None:
            raise ZSSVDError("The module holds no model yet; fit it, or use load_from_checkpoint.")
        return self._run

    def plan(self, work: Workload, resources: Resources, loaded: bool = False, method: Method | None = None) -> Plan:
        options, is_stored = (self._format_options, self._require_format), self._is_reopened and not self._is_fitting
        return make_plan(self.source, loaded, method or self.method, resources, work, *options, is_stored)

    @property
    def _is_fitting(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == "fit"

    def training_batches(self) -> Sequence[Batch]:
        finished = self.run.results.iteration >= self.run.plan.work.iterations
        return [] if finished else self._optimizer.corrector.batches()

    def validation_sets(self) -> Sequence[str]:
        return list(self.run.validation.sets)

    def validation_batches(self, name: str) -> Sequence[Sequence[Batch]]:
        return self.run.validation.steps(name)

    # Setting up

    def configure_callbacks(self) -> list[Callback]:
        require_no_tuning(self.trainer)
        return callbacks_for(self.trainer, Export(self._export == "best", in_memory=not self.writes_model))

    def setup(self, stage: str) -> None:
        """Everything that can fail without the weights comes first."""
        adapt_trainer(self.trainer)
        put_in_order(self.trainer)
        if isinstance(profiler := self.trainer.profiler, SimpleProfiler):  # type: ignore[attr-defined]  # others cannot nest
            self.progress.profiler = profiler.profile
        self._is_reopened |= stage != "fit"
        self.progress.speaking = self.trainer.is_global_zero
        with self.progress.phase("loading"):
            self._plan_here(loaded=False)
            read_text(self.trainer, self.source, self.progress)
        if self._run is not None:  # from a checkpoint or an earlier call: build it again for this trainer
            saved, snapshot, self._run = self._run.results.as_dict(), self._run.weights.snapshot(), None
            self.configure_model()
            if saved["iterations"]:
                self.run.results.adopt(saved)
                self.progress.continue_from({}, saved["notices"], saved["caveats"])
                self.run.weights.restore(snapshot)

    def configure_model(self) -> None:
        with HOST:  # Lightning makes the accelerator the default device for this hook
            if self._run is None:
                self._load()
            if self._trainer is not None:
                attach_text(self.run, read_text(self.trainer, self.source, self.progress), self._generated)
                self.run.validation.dense = self.dense_scores or self.run.validation.dense

    def _load(self) -> None:
        source, output = self.source, {"export": self._export, "require_format": self._require_format}
        settings = {"name_or_path": source.name, "revision": source.revision, "text_only": source.text_only}
        settings |= {"rotate": True} if source.rotate else {}
        settings |= self.method.describe() | self.resources.describe() | output | vars(self._format_options)
        with self.progress.phase("loading"):
            self.progress.say(f"Loading {source.name} ...")
            plan = self._plan_here(loaded=True)
            self._generated = generated_text(self._trainer, source, plan, self.progress)  # while the device is empty
            self._run = start_run(source, plan, settings, self.progress, *placement_of(self._trainer))
        self._model = self._run.weights.model
        frozen = [name for name, _ in (*self.named_parameters(), *self.named_buffers()) if name != "_anchor"]
        DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(self, frozen)  # noqa: SLF001

    def _plan_here(self, loaded: bool) -> Plan:
        work = current_workload(self._trainer, self.device, self.source.model if loaded else self.source.skeleton)
        return self.plan(work, self.resources.on_this_machine(work), loaded)

    def configure_optimizers(self) -> CorrectionOptimizer:
        corrector = self.method.correction.corrector(self.run)
        self._optimizer = CorrectionOptimizer(
            self._anchor, corrector, self.run.plan.work.processes.device, getattr(self.method.correction, "rate", 1.0)
        )
        return self._optimizer

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Whoever asks the trainer to stop has it stop at the end of the iteration."""
        self._stopping |= self.trainer.should_stop
        self.trainer.should_stop = self._stopping and batch_idx + 1 == self.trainer.num_training_batches

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # a pass moves it when it gets to it

    # One iteration

    def on_train_epoch_start(self) -> None:
        self.progress.say(f"Iteration {self.run.results.iteration + 1} ...")
        self._stopping = False
        with self.progress.phase("correction"), torch.no_grad():
            self.run.best.protect()
            self._optimizer.corrector.begin()

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        self._optimizer.batches.append(batch)
        if batch.ends_step:
            with self.progress.phase("correction"):
                self.optimizers().step()  # type: ignore[union-attr]
            if self.progress.timeline and self.progress.speaking:
                done = self.current_epoch + (batch_idx + 1) / self.trainer.num_training_batches
                self.progress.timeline.report("correcting", done / self.run.plan.work.iterations, "Correcting")

    # Validation

    def on_validation_epoch_start(self) -> None:
        self.run.validation.begin()

    def validation_step(self, batch: Sequence[Batch], batch_idx: int, dataloader_idx: int = 0) -> None:
        self.run.validation.step(self.validation_sets()[dataloader_idx], batch)

    def on_validation_epoch_end(self) -> None:
        # During fit the loggers get one row per iteration from the callback, which also has iteration 0.
        to_loggers = False if self.trainer.state.fn == "fit" else None
        for metric, values in self.run.validation.end().items():
            for name, value in values.items():
                self.log(f"{metric}/{name}", value, logger=to_loggers, rank_zero_only=True)

    # Checkpoints

    def state_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override, unused-ignore]
        """Only the compressed layers' tensors, on the host; everything else is read from the source model."""
        return dict(self._run.weights.gather().tensors) if self._run else {}

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        self.run.weights.restore(Snapshot(self._restored_schemes or self.run.weights.schemes, state_dict))
        self._restored_schemes = {}
        return nn.modules.module._IncompatibleKeys([], [])  # noqa: SLF001

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {
            "format_version": FORMAT_VERSION,
            "forms": schemes_as_json(self.run.weights.schemes),
            "results": self.results,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resuming = self._is_fitting
        path, epochs = (Path(self.trainer.ckpt_path or "."), self.trainer.max_epochs or 0) if resuming else (None, 0)
        adopt_results(self.run, checkpoint[KEY]["results"], path, epochs)
        self._restored_schemes = schemes_from_json(checkpoint[KEY]["forms"])


def _size(size: int | str | None, option: str) -> int | None:
    return None if size is None else parse_size(size, f"--model.{option}")
