"""The options with which a run fits a device that it does not fit as it is."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.errors import ZSSVDError

Replan = Callable[[Workload, Resources, bool, Method], Plan]
_Change = tuple[dict[str, Any], Workload, Resources, Method]  # the options, and what they give

_SHORTEST = 512  # tokens of a window
_LIGHTER_STORAGE = {"annealing": 0, "factors": False, "tables": False}


def options_to_fit(plan: Plan, replan: Replan) -> tuple[list[str], Plan]:
    """Those that cost least come first, and one is taken only if it helps. With them the plan may still not fit."""
    options: dict[str, Any] = {}
    while not plan.memory.fits:
        for changed, work, resources, method in _changes(plan):
            with suppress(ZSSVDError):  # the size may be out of reach then
                if _excess(other := replan(work, resources, False, method)) < _excess(plan):
                    options, plan = options | changed, other
                    break
        else:
            break
    return [f"--{name}={str(value).lower()}" for name, value in options.items()], plan


def _excess(plan: Plan) -> int:
    return plan.memory.weights + plan.memory.least


def _changes(plan: Plan) -> Iterator[_Change]:
    work, resources, method = plan.work, plan.resources, plan.method
    if work.batch_size > 1:
        yield {"data.batch_size": 1}, replace(work, batch_size=1), resources, method
    if not resources.activation_checkpointing:
        yield {"model.activation_checkpointing": True}, work, replace(resources, activation_checkpointing=True), method
    if work.generated_windows:
        yield {"data.generated_share": 0}, replace(work, generated_windows=0), resources, method
    if work.seq_len >= 2 * _SHORTEST:
        halved = replace(work, seq_len=work.seq_len // 2, windows=2 * work.windows)
        halved = replace(halved, generated_windows=2 * work.generated_windows)
        yield {"data.seq_len": halved.seq_len, "data.calibration_windows": halved.windows}, halved, resources, method
    storage: Any = method.storage
    for name in (field.name for field in fields(storage) if field.name in _LIGHTER_STORAGE):
        if getattr(storage, name):
            lighter = replace(method, storage=replace(storage, **{name: _LIGHTER_STORAGE[name]}))
            yield {f"model.storage.{name}": _LIGHTER_STORAGE[name]}, work, resources, lighter
