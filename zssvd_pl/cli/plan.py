"""What `zssvd plan` and `zssvd data` print."""

import shlex
from collections import Counter

from zssvd_pl.compression.plan.memory import PROCESS
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.remedies import Replan, options_to_fit
from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.sizes import format_duration, format_size

_SHOWN_WINDOWS, _SHOWN_CHARACTERS = 3, 300


def describe_plan(plan: Plan, name: str, seconds: dict[str, float] | None = None) -> str:
    budget, memory, processes, structure = plan.budget, plan.memory, plan.work.processes, plan.structure
    kinds = Counter(
        ((t.expert_group or t.name).removeprefix(f"{t.block}."), t.rows, t.columns) for t in structure.targets
    )
    model_bytes, local = budget.dense + budget.other, plan.work.local_processes
    disk = plan.disk
    bound = "with no limit; less if less is free"
    if memory.limit is not None:
        bound = f"with a limit of {format_size(memory.limit)} beyond the weights"
        if memory.least > memory.limit:
            bound += f"; DOES NOT FIT, as {format_size(memory.least)} cannot be moved"
    off_device = format_size(memory.state_off_device) if memory.state_off_device else "none"
    rows = {
        "target matrices": f"{format_size(budget.dense)} -> {format_size(budget.expected)}"
        f" (retention {budget.expected / budget.dense:.3f}, "
        f"{8 * budget.itemsize * budget.expected / budget.dense:.2f} bits)",
        "whole model": f"{format_size(model_bytes)} -> {format_size(budget.expected + budget.beside)}"
        f" ({(budget.expected + budget.beside) / model_bytes:.3f})",
        "peak memory per device": f"{format_size(memory.peak)} on {processes.count} x {processes.device.type}, {bound}",
        "  weights": format_size(memory.weights)
        + ("" if memory.resident else "; the blocks stay on the host and are onloaded in turn"),
        "  least working memory": format_size(memory.least),
        "  optimizer state": f"{format_size(memory.state)}, {off_device} of it off the device"
        if memory.state
        else "none",
        "host, mapped from files": format_size(model_bytes),
        "host, RAM": format_size((memory.host + PROCESS * (processes.device.type != "cpu")) * local),
        "disk, at most": format_size(disk.run_folder + disk.statistics),
        "  checkpoints and models": format_size(disk.outputs),
        "  for want of RAM": format_size(max(memory.spills) * local) if any(memory.spills) else "none",
        "  statistics": f"{format_size(disk.statistics)} in {plan.resources.statistics_dir}"
        if disk.statistics
        else "none",
    }
    if seconds:
        rows["time, within a factor of 2"] = format_duration(sum(seconds.values()))
        rows |= {f"  {phase}": format_duration(spent) for phase, spent in seconds.items() if spent}
    lines = [f"{len(structure.targets)} targets in {len(structure.blocks)} blocks of {name}"]
    lines += [f"  {count:>4} x {kind} [{m}, {n}]" for (kind, m, n), count in kinds.items()]
    if plan.method.max_kl:
        lines.append("The run finds its size by --model.max_kl; these figures are for the largest.")
    return "\n".join([*lines, *plan.notices, "", *(f"{row:<28}{value}" for row, value in rows.items())])


def describe_remedy(plan: Plan, replan: Replan, arguments: list[str]) -> str:
    options, least = options_to_fit(plan, replan)
    if not least.memory.fits:
        needed = format_size(least.memory.weights + least.memory.least)
        way = "--trainer.accelerator cpu takes the host's" if plan.work.processes.device.type != "cpu" else "Free some"
        return f"\nNo setting makes it fit: it needs at least {needed}, and a margin. {way} memory."
    return f"\nThis fits:\n  {shlex.join(['zssvd', 'fit', *arguments, *options])}"


def describe_data(source: SourceModel, data: TextDataModule) -> str:
    progress, lines = Progress(), []
    progress.speaking = False
    try:
        text = data.read(Reader.of(source.skeleton, source.tokenizer), progress, calibrating=True)
    except ZSSVDError as error:
        raise ZSSVDError(" ".join([str(error), *data.summaries])) from error
    assert text.calibration is not None
    for name, windows in {"calibration": text.calibration, **text.sets}.items():
        lines += ["", f"{name}: {windows.numel():,} tokens in {len(windows):,} windows of {windows.shape[1]:,}"]
        for window in windows[: _SHOWN_WINDOWS if windows is text.calibration else 1]:
            lines.append(f"  {source.tokenizer.decode(window)[:_SHOWN_CHARACTERS]!r}")  # with control codes spelt out
    return "\n".join([*data.summaries, *(f"Notice: {notice}" for notice in progress.notices), *lines])
