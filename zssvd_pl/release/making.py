"""Making a release: one run for each size, and a folder that is ready to publish."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock

from zssvd_pl import recipes
from zssvd_pl.callbacks.guard import earlier_outputs
from zssvd_pl.choices import Settings, overlaid
from zssvd_pl.compression.plan.duration import steps_of
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.state.checkpoint_format import newest_intact
from zssvd_pl.data import sources
from zssvd_pl.data.datamodule import Reader
from zssvd_pl.data.questions import questions_in
from zssvd_pl.errors import require_positive
from zssvd_pl.evaluation.answers import Question
from zssvd_pl.evaluation.bounds import Bound, bounds_of
from zssvd_pl.job import Job, described, sections_of, sized
from zssvd_pl.model.source.dense import context_length
from zssvd_pl.release.identity import identity, trimmings
from zssvd_pl.release.publishing import FIGURES, Release, publish
from zssvd_pl.release.record import Record
from zssvd_pl.release.request import Request
from zssvd_pl.release.sizing import Size, Sizer
from zssvd_pl.report.card import Entry, summary
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.files import remove, write_text
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.quiet import as_in_a_command
from zssvd_pl.runtime.sizes import format_duration
from zssvd_pl.runtime.timeline import Step, Timeline
from zssvd_pl.writing.own_text import OwnText, text_folders
from zssvd_pl.writing.placing import writer_for
from zssvd_pl.writing.questions import made_up

Config = str | os.PathLike | Mapping[str, Any]

_ON_CPU, _ON_DEVICE = (64, 512), (256, 2048)  # windows, and their tokens
_STAGES = 3  # of each size: calibrating, rounding and correcting
_CONTEXT, _QUESTIONS = 8192, 32


def make_release(
    model: str | os.PathLike,
    runtime: str,
    sizes: str | Sequence[str] = (),
    *,
    text: Any = None,
    output: str | os.PathLike | None = None,
    fits: int | str | None = None,
    max_kl: float | None = None,
    context: int | None = None,
    require: str | Sequence[str] | None = None,
    config: Config | Sequence[Config] = (),
    iterations: int | None = None,
    **options: Any,
) -> Release:
    """Make a model smaller for a runtime, as `zssvd compress` does. The same call again resumes, or adds sizes.

    Args:
        model: A hub id, a folder, a LoRA adapter or a .gguf file.
        runtime: As for --for, such as "ollama" or "vllm".
        sizes: Such as "Q4_K_M" or ["4.5GB", "3.25bpw"]. None gives the runtime's default.
        text: A source or a list of them, as for `compress`. With None the model writes its own.
        output: The folder to publish; its runs go beside it. None names it after the model.
        fits: In place of sizes, the largest that leaves room in so much memory for a `context` of so many tokens.
        max_kl: In place of sizes, the smallest whose KL on held-back text is within this.
        require: Bounds such as "kl<=0.02,ended>=0.9". What a size misses is among the result's `unmet`.
        config: Recipes, YAML files or mappings with the sections model, data and trainer. Later ones win.
        iterations: Correction iterations. None is the recipe's number.
        options: Any other argument of `ZSSVDModule` or `TextDataModule`, such as `sequences` or `kv_cache`.
    """
    with as_in_a_command():
        request = Request.of(model, runtime, sizes, fits, max_kl, text, output, _given(config, iterations, options))
        work = _Work(request, context, bounds_of(require, FIGURES))
        work.plan(loaded=False)  # what the config alone can refuse does not wait for the weights
        work.read_given_text()
        with work.record.locked():
            plans = work.plan(loaded=True)
            work.record.bind(work.identity(), request.stem, work.context)  # one source, one text, one recipe
            unfinished = work.record.to_make(list(plans), work.trimmings)
            with work.started(unfinished):  # the model writes its text and its questions, if none are given
                for size in unfinished:
                    work.make(size)  # one `fit`, which goes on from its checkpoint
                    work.publish()
            return work.publish(last=True)


def _given(config: Config | Sequence[Config], iterations: int | None, options: Mapping[str, Any]) -> list[Any]:
    configs = [config] if isinstance(config, str | os.PathLike | Mapping) else config
    layers = [one if isinstance(one, Mapping) else recipes.read(os.fspath(one)) for one in configs]
    return [
        *layers,
        described(sections_of(options)),
        {"trainer": {} if iterations is None else {"max_epochs": iterations}},
    ]


class _Work:
    """The steps of `make_release`."""

    def __init__(self, request: Request, context: int | None, bounds: list[Bound]) -> None:
        self._bounds = bounds
        require_positive(context=context)
        self._request, self._job, self._progress = request, Job(request.settings), Progress()
        self._progress.speaking = self._job.processes.index == 0
        self.record, self._source = Record(request.folder, self._progress.speaking), self._job.module.source
        longest, on_cpu = context_length(self._source.config) or 2**62, self._job.processes.device.type == "cpu"
        self.context = min(
            longest, context or request.settings["model"].get("context") or self.record.context or _CONTEXT
        )
        self._job.settings["model"]["context"] = self.context
        windows, seq_len = _ON_CPU if on_cpu else _ON_DEVICE
        usual = {"calibration_windows": windows, "seq_len": min(seq_len, longest)}
        self._job.set_data(**usual | request.settings["data"])
        self._job.data.require_fits(longest)
        if on_cpu and not usual.keys() <= request.settings["data"].keys():
            self._progress.say(
                f"On a CPU this takes less text, {self._job.data.calibration_windows} windows of "
                f"{self._job.data.seq_len} tokens; see --data.calibration_windows, --data.seq_len."
            )

    @property
    def _made(self) -> dict[str, Size]:
        return {label: one.size for label, one in self.record.made.items()}

    def plan(self, loaded: bool) -> dict[Size, Plan]:
        request, made = self._request, self._made
        self._whole = self._job.plan("target_bytes", 2**62, loaded)  # all that any size can reach
        self._sizer = Sizer(self._whole, self._source.config.get_text_config(), request.runtime)
        labels = [self._sizer.fitting(request.fits, self.context)] if request.fits else request.sizes
        self.trimmings = (
            digest(trimmings(self._source), self.context, self._whole.format.options.sequences) if loaded else ""
        )
        return {size: self._job.plan(size.option, size.value, loaded) for size in self._sizer.sizes(labels, made)}

    def read_given_text(self) -> None:
        data = self._job.data
        self._own_text = OwnText(
            self._source, data.calibration_windows + data.held_back_windows, data.seq_len, data.seed
        )
        reader, given = Reader.of(self._source.skeleton, self._source.tokenizer), not self._request.writes_text
        text = data.read(reader, self._progress, given) if given or data.evaluation else None
        self._text = digest(*([text.calibration, *text.sets, *text.sets.values()] if text else []))

    def identity(self) -> dict[str, Any]:
        text = digest(self._text, self._request.writes_text and self._own_text.name)
        return identity(self._request, self._job, self._whole, text)

    @contextmanager
    def started(self, sizes: Sequence[Size]) -> Iterator[None]:
        if not sizes:
            yield
            return
        plans, self._sizes = [self._job.plan(size.option, size.value, loaded=True) for size in sizes], sizes
        scratch = self.record.runs / ".statistics"
        with Timeline() as self._timeline, self._job.sharing_statistics(plans[0], scratch if sizes[1:] else None):
            self._timeline.steps += _steps(plans, [self._checkpoint(size) is None for size in sizes])
            if self._request.writes_text:
                self._write_text(plans[0])
            self._job.module.questions = self._questions(plans[0])
            left = format_duration(self._timeline.seconds_left())
            self._progress.say(f"About {left} to go. The same command again resumes.")
            yield

    def _write_text(self, plan: Plan) -> None:
        """It stays with the runs, so that later sizes have the very same."""
        runs, self._progress.timeline = self.record.runs, self._timeline
        self._progress.say("The model's own text calibrates it, and is saved for later runs. --text gives it yours.")
        folders = [runs, *text_folders(self._job.module.resources.statistics_dir)]
        with FileLock(runs / ".text.lock"):  # the job's other processes have not met yet, and wait for it
            alone = Processes(self._job.processes.device)
            self._own_text.obtain(folders, plan.structure, alone, plan.writing_memory, self._progress)
        self._job.set_data(calibration=str(runs / self._own_text.name))

    def _questions(self, plan: Plan) -> list[Question]:
        """For the check of each size. They stay with the runs, so that later sizes get the very same."""
        source, file, processes = (
            self._source,
            self.record.runs / "questions.json",
            Processes(self._job.processes.device),
        )
        if not source.tokenizer.chat_template:
            return []
        with FileLock(self.record.runs / ".text.lock"):
            with suppress(OSError, ValueError, TypeError):
                return [Question(*one) for one in json.loads(file.read_bytes())]
            text = self._job.data.calibration
            is_local = sources.describe(text) and all(
                os.path.exists(sources.parse(str(one))[0]) for one in sources.members(text)
            )
            found = questions_in(text, _QUESTIONS) if is_local and not self._request.writes_text else []
            if not found:
                writer = writer_for(source, plan.structure, processes, plan.writing_memory, self._progress.say)
                found = made_up(
                    writer, source.tokenizer, _QUESTIONS, (context_length(source.config) or 2**30) // 4, self._progress
                )
                del writer
            write_text(file, json.dumps(found, default=str))
        return found

    def _checkpoint(self, size: Size) -> Path | None:
        return newest_intact(self.record.run_of(size) / "checkpoints")

    def make(self, size: Size) -> None:
        record, folder, checkpoint = self.record, self.record.run_of(size), self._checkpoint(size)
        changes: Settings = sized(size.option, size.value) | {"trainer": {"default_root_dir": str(folder)}}
        if size.slowdown and getattr(self._job.module.method.storage, "slowdown", 0) is None:
            changes["model"]["storage"] = {"slowdown": size.slowdown}
        if record.writes:
            settings = overlaid(self._job.settings, changes, {"data": self._job.data.named_sources()})
            write_text(saved := record.runs / f"{size.label}.yaml", yaml.safe_dump(settings, sort_keys=False))
            more = [f"--data.calibration={settings['data']['calibration']}"] if self._request.writes_text else []
            more += [f"--ckpt_path={checkpoint}"] if checkpoint else []
            self._progress.say(shlex.join(["zssvd", "fit", f"--config={saved}", *more]))
            for path in () if checkpoint else earlier_outputs(folder, self._whole.method.format):
                remove(path)
        self._timeline.begin(1 + _STAGES * self._sizes.index(size), f"{size.label}: " if self._sizes[1:] else "")
        changes["trainer"]["enable_progress_bar"] = False
        run = self._job.fit(changes, checkpoint, self._timeline)
        if record.writes:
            path, exporter = run.written[-1]
            size = self._sizer.named_afterwards(size, int(run.results.sizes["model_bytes"]), self._made)
            product = exporter.published(path, record.stem, size.tag)
            licences = {name: run.written[0][0] / name for name in self._source.licence_files}
            results = summary(run.report(), run.results.exported_iteration or 0)
            entry = Entry(product.name, product.size, exporter.library, product.remark, product.commands, results)
            record.add(size, entry, {**product.files, **licences}, self.trimmings)

    def publish(self, last: bool = False) -> Release:
        cache = self._sizer.cache_bytes(self.context)
        release = publish(self.record, self._request.runtime, self._source.reader.card(), cache, self._bounds)
        for name in release.edited if last else ():
            self._progress.notice(
                f"{name} has been edited or damaged, and is left so. Delete it to have it made again."
            )
        return release


def _steps(plans: Sequence[Plan], are_new: Sequence[bool]) -> list[Step]:
    """Only the first size that is new calibrates, and one with a checkpoint only corrects."""
    first = [*are_new, True].index(True)
    return [
        Step(kind, 1 + _STAGES * number + stage, seconds)
        for number, estimates in enumerate(steps_of(plans))
        for kind, (stage, seconds) in estimates.items()
        if stage >= (0 if number == first else 1 if are_new[number] else 2)
    ]
