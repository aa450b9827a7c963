"""One display for a whole command: what it is doing, and the time that is left."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from tqdm.auto import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from zssvd_pl.runtime.sizes import format_duration

LINE_EVERY = 60  # seconds, without a terminal
_TRUSTED_FROM = 0.1  # the share of a step at which its own pace counts as much as its estimate

log = logging.getLogger("zssvd_pl")


@dataclass
class Step:
    """Steps of one `stage` may take turns. Once a later stage has begun, they count as over."""

    kind: str
    stage: int
    estimate: float
    done: float = 0.0
    spent: float = 0.0


class Timeline:
    """Estimates are corrected by the pace so far: a step's own, that of its kind, and less so that of all others."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.steps, self.prefix, self._clock = list[Step](), "", clock
        self._stage, self._start = 0, clock()
        self._reported, self._printed = self._start, (self._start - LINE_EVERY, "")
        self._bar = tqdm(total=1.0, leave=False, disable=None, bar_format="{percentage:3.0f}%|{bar:20}| {desc}")

    @property
    def is_shown(self) -> bool:
        """As a bar, on a terminal."""
        return not self._bar.disable

    def begin(self, stage: int, prefix: str) -> None:
        """What is reported from now on belongs to this stage or a later one."""
        self._stage, self.prefix = max(self._stage, stage), prefix

    def expect(self, kind: str, seconds: float) -> None:
        """A step that is about to begin, with a better estimate than it may have had."""
        others = [step for step in self.steps if step.kind != kind or step.stage < self._stage]
        self.steps = [Step(kind, self._stage, seconds), *others]

    def report(self, kind: str, done: float, label: str) -> None:
        """The time since the last report goes to this step. Work of no kind that is planned only shows its label."""
        now = self._clock()
        if step := next((step for step in self.steps if step.kind == kind and step.stage >= self._stage), None):
            step.spent += now - self._reported if done or step.spent else 0
            step.done, self._stage = max(step.done, done), step.stage
        self._reported, left = now, self.seconds_left()
        line = f"{self.prefix}{label}, about {format_duration(left)} left"
        if self.is_shown:
            self._bar.set_description_str(line, refresh=False)
            self._bar.update((now - self._start) / max(now - self._start + left, 1e-9) - self._bar.n)
        elif now - self._printed[0] >= LINE_EVERY or (kind and kind != self._printed[1] and step and not step.spent):
            log.info(line)
            self._printed = now, kind

    def seconds_left(self) -> float:
        overall, left = self._pace(self.steps, 1.0) ** 0.5, 0.0
        for step in (step for step in self.steps if step.stage >= self._stage):
            left += (
                (1 - step.done) * step.estimate * self._pace([s for s in self.steps if s.kind == step.kind], overall)
            )
        return left

    def __enter__(self) -> "Timeline":
        self._shown = ExitStack()
        self._shown.callback(self._bar.close)
        if self.is_shown:
            self._shown.enter_context(logging_redirect_tqdm([log]))
        return self

    def __exit__(self, *_: object) -> None:
        self._shown.close()

    @staticmethod
    def _pace(steps: list[Step], prior: float) -> float:
        """Seconds spent for each one that was estimated."""
        begun = [step for step in steps if step.spent]
        weight = _TRUSTED_FROM**2 * sum(step.estimate for step in begun)
        expected = sum(step.done * step.estimate for step in begun)
        return (sum(step.spent for step in begun) + weight * prior) / (expected + weight) if expected else prior
