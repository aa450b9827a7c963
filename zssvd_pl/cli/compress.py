"""`zssvd compress`: one `fit` for each size, on the model's own text unless there is other, and files to publish."""

import gc
import math
import shlex
from collections.abc import Callable
from contextlib import closing, nullcontext
from pathlib import Path

from filelock import FileLock
from lightning.pytorch.cli import LightningCLI
from tqdm.contrib.logging import logging_redirect_tqdm

from zssvd_pl.cli.arguments import as_yaml, checkpoint_in
from zssvd_pl.cli.request import Request, parse_request
from zssvd_pl.cli.series import Series
from zssvd_pl.compression.plan.duration import steps_of
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.model.source.dense import context_length
from zssvd_pl.release.card import commands
from zssvd_pl.release.publishing import Release, file_stem
from zssvd_pl.release.sizing import Size, Sizer, cache_bytes
from zssvd_pl.report.card import shown_name
from zssvd_pl.report.figures import aligned_table
from zssvd_pl.runtime.files import write_text
from zssvd_pl.runtime.progress import log
from zssvd_pl.runtime.sizes import format_duration, format_size
from zssvd_pl.runtime.timeline import Step, Timeline
from zssvd_pl.trainer import processes_of, workload_of
from zssvd_pl.writing.own_text import CALIBRATION, own_text_path, save_own_text
from zssvd_pl.writing.placing import writer_for

Configure = Callable[[list[str]], LightningCLI]

_ON_CPU, _ON_DEVICE = (64, 512), (256, 2048)  # windows, and their tokens
_STAGES = 3  # of each size: calibrating, rounding and correcting
_LONG = 2 * 3600  # seconds


def compress(arguments: list[str], configure: Configure) -> None:
    """`configure` builds the module, the data and the trainer of a `fit` command line."""
    request = parse_request(arguments)
    common, first = _common_arguments(request, configure)
    source, is_first_process = first.model.source, first.trainer.is_global_zero
    folder = request.output or Path(f"{file_stem(shown_name(source.name))}-{request.runtime.suffix}")
    release = Release(folder.expanduser().absolute(), source.name, request.runtime)
    say = log.info if is_first_process else log.debug

    def plan_of(option: str, value: float, loaded: bool) -> Plan:
        work = workload_of(first.trainer, processes_of(first.trainer), source.skeleton, first.datamodule)
        return first.model.plan(
            work, first.model.resources.on_this_machine(work), loaded, first.model.method.sized(option, value)
        )

    for loaded in (False, True):  # what the config alone can refuse does not wait for the weights
        whole = plan_of("max_kl", 1.0, loaded)  # which leaves the size open
        sizes = _sizes(request, Sizer(whole, source.config.get_text_config(), request.runtime), release)
        plans = [plan_of(size.option, size.value, loaded) for size in sizes]
    context = min(request.context, context_length(source.config) or request.context)
    entries, cache = [], (context, cache_bytes(whole, context))

    with closing(Timeline()) as timeline, logging_redirect_tqdm([log]) if timeline.is_shown else nullcontext():
        timeline.steps += _steps(plans, [release.run_of(size) for size in sizes])
        if request.writes_text:
            common.insert(1, f"--data.calibration={_own_text(first, plans[0], release.runs, timeline)}")
            first = _with_source(configure([*common, *sizes[0].arguments()]), first)
        say(f"About {format_duration(timeline.seconds_left())} to go. The same command again resumes.")
        with closing(Series(first, plans[0], release.runs / "statistics" if sizes[1:] else None)) as series:
            for number, size in enumerate(sizes):
                line = [
                    *common[:1],
                    *size.arguments(),
                    *common[1:],
                    f"--trainer.default_root_dir={release.run_of(size)}",
                ]
                last = checkpoint_in([*line, "--ckpt_path=last"])
                resuming = [f"--ckpt_path={last}"] if last and last.exists() else []
                say("%s", shlex.join(["zssvd", "fit", *line, *resuming]))
                cli = configure([*line, *resuming, "--trainer.enable_progress_bar=false"])
                if is_first_process and not resuming:
                    write_text(release.runs / f"{size.label}.yaml", cli.parser.dump(cli.config, skip_default=True))
                timeline.begin(1 + _STAGES * number, f"{size.label}: " if sizes[1:] else "")
                cli.model.progress.timeline = timeline
                results = series.fit(cli, cli.config.ckpt_path)
                if is_first_process:
                    entries.append(release.add(size, results, source.licence, cache))
                del cli
                gc.collect()
    if is_first_process:
        rows = [[entry.name, format_size(entry.size), f"{entry.kl:.3g}", f"{entry.top1:.1%}"] for entry in entries]
        print(aligned_table(["", "size", "KL", "top-1"], rows))
        print(f"\nReady to publish: {release.folder}\nReports and checkpoints: {release.runs}\n\nIn the first folder:")
        print(*commands(entries[-1], request.runtime, [file.name for file in release.folder.iterdir()]), sep="\n")


def _common_arguments(request: Request, configure: Configure) -> tuple[list[str], LightningCLI]:
    """Those of `fit` that all sizes have, the recipe first and the user's last, and what they configure."""
    ours = [f"--config={request.runtime.recipe}", f"--model.name_or_path={request.model}"]
    if request.texts:
        texts = as_yaml(request.texts) if request.texts[1:] else request.texts[0]
        ours += [f"--data.calibration={texts}", "--data.align_chats=true"]
    elif request.writes_text:
        ours += ["--data.generated_share=0", "--data.evaluation=[]"]
    cli = configure([*ours, *request.options])
    on_cpu = processes_of(cli.trainer).device.type == "cpu"
    windows, seq_len = _ON_CPU if on_cpu else _ON_DEVICE
    defaults = {
        "calibration_windows": windows,
        "seq_len": min(seq_len, context_length(cli.model.source.config) or seq_len),
    }
    unset = {name: value for name, value in defaults.items() if not request.sets(f"data.{name}")}
    ours += [f"--data.{name}={value}" for name, value in unset.items()]
    cli = _with_source(configure([*ours, *request.options]), cli)
    if on_cpu and unset and cli.trainer.is_global_zero:
        log.info(
            "On a CPU this takes less text, %d windows of %d tokens; see --data.calibration_windows, --data.seq_len.",
            cli.datamodule.calibration_windows,
            cli.datamodule.seq_len,
        )
    return [*ours, *request.options], cli


def _with_source(cli: LightningCLI, earlier: LightningCLI) -> LightningCLI:
    cli.model.source = earlier.model.source
    return cli


def _sizes(request: Request, sizer: Sizer, release: Release) -> list[Size]:
    """One that has been published keeps its name."""
    labels = [sizer.fitting(request.fits, request.context)] if request.fits else request.sizes
    taken = [tag.rpartition("-")[2] for label, tag in release.tags.items() if label not in labels]
    return [size._replace(tag=release.tags.get(size.label, size.tag)) for size in sizer.sizes(labels, taken)]


def _steps(plans: list[Plan], runs: list[Path]) -> list[Step]:
    """Only the first size that is not finished calibrates."""
    unfinished = [number for number, run in enumerate(runs) if not (run / "model").exists()]
    estimates = steps_of([plans[number] for number in unfinished])
    return [
        Step(kind, 1 + _STAGES * number + stage, seconds)
        for number, own in zip(unfinished, estimates, strict=True)
        for kind, (stage, seconds) in own.items()
        if stage or number == unfinished[0]
    ]


def _own_text(cli: LightningCLI, plan: Plan, otherwise: Path, timeline: Timeline) -> Path:
    source, data, device = cli.model.source, cli.datamodule, plan.work.processes.device
    shape = data.calibration_windows + data.held_back_windows, data.seq_len
    path = own_text_path(source, *shape, data.seed, otherwise)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):  # other processes wait for it
        if path.exists():
            return path
        writer = writer_for(
            source, plan.structure, device, cli.model.resources.device_memory, log.info, math.prod(shape)
        )
        seconds = writer.seconds(CALIBRATION, *shape)
        log.info("The model writes its own calibration text, which is saved for later runs. --text gives it yours.")
        if seconds > _LONG:
            log.warning(
                "Notice: Writing it will take about %s here. To skip that, stop now and give --text.",
                format_duration(seconds),
            )
        timeline.steps.append(Step("writing", 0, seconds))
        save_own_text(
            writer.write(CALIBRATION, *shape, data.seed, lambda done: timeline.report("writing", done, "Writing text")),
            path,
        )
    del writer
    gc.collect()
    return path
