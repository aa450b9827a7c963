"""What a run says while it works, and the time that each phase takes."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import torch
from tqdm.auto import tqdm

T = TypeVar("T")

log = logging.getLogger("zssvd_pl")


class Progress:
    """Only a `speaking` process prints. Notices and seconds are kept for the results."""

    def __init__(self) -> None:
        self.speaking = True
        self.seconds: dict[str, float] = {}
        self.notices: list[str] = []
        self._phases: list[str] = []
        self._since = time.perf_counter()

    def say(self, message: str) -> None:
        if self.speaking:
            log.info(message)

    def notice(self, message: str) -> None:
        if message not in self.notices:
            self.notices.append(message)
            if self.speaking:
                log.warning("Notice: %s", message)

    def track(self, items: Iterable[T], label: str) -> Iterable[T]:
        """A bar on a terminal, and one line anywhere else. Work without a label is not shown."""
        if not (self.speaking and label):
            return items
        bar = tqdm(items, desc=label, leave=False, disable=None)
        if bar.disable:
            self.say(f"{label} ...")
        return bar  # type: ignore[no-any-return, unused-ignore]

    def continue_from(self, seconds: Mapping[str, float], notices: Iterable[str]) -> None:
        """Add what an earlier process spent and said."""
        for name, spent in seconds.items():
            self.seconds[name] = self.seconds.get(name, 0.0) + spent
        self.notices = list(dict.fromkeys([*notices, *self.notices]))

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a phase. One that starts inside another stops the other's clock."""
        self._book()
        self._phases.append(name)
        try:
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
