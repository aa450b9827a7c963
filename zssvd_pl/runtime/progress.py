"""What a run says while it works, and the time that each phase takes."""

import logging
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import TypeVar

import torch
from tqdm.auto import tqdm

from zssvd_pl.errors import Caveat
from zssvd_pl.runtime.timeline import LINE_EVERY, Timeline

T = TypeVar("T")

log = logging.getLogger("zssvd_pl")


class _Tracked(Iterator[T]):
    """No generator, as that would hold on to each item while the next is made."""

    def __init__(
        self,
        items: Iterable[T],
        label: str | Callable[[T], str],
        total: int,
        report: Callable[[float, str], None] | None,
    ) -> None:
        self._items, self._label, self._total, self._report = iter(items), label, total, report
        self._bar = tqdm(total=total or None, leave=False, disable=True if report else None)
        self._count, self._name, self._printed = 0, "", -math.inf

    def __next__(self) -> T:
        if self._count and self._report:
            self._report(self._count / max(self._count, self._total), self._name)
        self._bar.update(bool(self._count))
        try:
            item = next(self._items)
        except BaseException:
            self._bar.close()
            raise
        self._name = self._label(item) if callable(self._label) else self._label
        if self._report:
            self._report(self._count / max(1, self._count, self._total), self._name)
        elif not self._bar.disable:
            self._bar.set_description(self._name, refresh=not self._count)
        elif time.monotonic() - self._printed >= LINE_EVERY:
            log.info("%s ...", self._name)
            self._printed = time.monotonic()
        self._count += 1
        return item


class Progress:
    """Only a `speaking` process prints. Notices and seconds are kept for the results."""

    def __init__(self) -> None:
        self.speaking = True
        self.timeline: Timeline | None = None  # takes the place of its own bars
        self.seconds: dict[str, float] = {}
        self.notices: list[str] = []
        self.caveats: list[str] = []  # the first sentences of those that are
        self.profiler: Callable[[str], AbstractContextManager[object]] = lambda _: nullcontext()
        self._phases: list[str] = []
        self._since = time.perf_counter()

    def say(self, message: str) -> None:
        if self.speaking:
            log.info(message)

    def notice(self, message: str) -> None:
        if isinstance(message, Caveat):
            self.caveats = list(dict.fromkeys([*self.caveats, re.split(r"(?<=\.) ", message)[0]]))
        if message not in self.notices:
            self.notices.append(str(message))
            if self.speaking:
                log.warning("Notice: %s", message)

    def track(
        self,
        items: Iterable[T],
        label: str | Callable[[T], str],
        step: str = "",
        part: tuple[int, int] = (0, 1),
        total: int = 0,
    ) -> Iterator[T]:
        """A bar on a terminal, and a line now and then anywhere else. Work without a label is not shown.

        The items, `total` if they have no length, are one `part` of so many of the timeline's `step`.
        """
        total = len(items) if isinstance(items, Sized) else total
        if not (self.speaking and label):
            return iter(items)
        return _Tracked(items, label, total, partial(self._report, step, part) if self.timeline else None)

    def _report(self, step: str, part: tuple[int, int], done: float, label: str) -> None:
        assert self.timeline is not None
        self.timeline.report(step, (part[0] + done) / part[1], label)

    def continue_from(self, seconds: Mapping[str, float], notices: Iterable[str], caveats: Iterable[str]) -> None:
        """Add what an earlier process spent and said."""
        for name, spent in seconds.items():
            self.seconds[name] = self.seconds.get(name, 0.0) + spent
        self.notices = list(dict.fromkeys([*notices, *self.notices]))
        self.caveats = list(dict.fromkeys([*caveats, *self.caveats]))

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a phase. One that starts inside another stops the other's clock."""
        self._book()
        self._phases.append(name)
        try:
            with self.profiler(f"[zssvd]{name}") if self._phases.count(name) == 1 else nullcontext():
                yield
            self._book()
        finally:
            self._phases.pop()

    def _book(self) -> None:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        now = time.perf_counter()
        if self._phases:
            self.seconds[self._phases[-1]] = self.seconds.get(self._phases[-1], 0.0) + now - self._since
        self._since = now
