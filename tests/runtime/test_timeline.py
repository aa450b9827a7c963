"""The time that is left, on a clock of our own."""

import logging

import pytest

from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.timeline import Step, Timeline


def test_a_steps_own_pace_corrects_its_estimate_and_that_of_its_kind(caplog):
    now, progress = [0.0], Progress()
    progress.timeline = timeline = Timeline(lambda: now[0])
    timeline.steps += [Step("calibration", 1, 50), Step("rounding", 2, 100), Step("rounding", 5, 200)]
    with caplog.at_level(logging.INFO, "zssvd_pl"):  # the calibration is saved, and so never reports
        for block in progress.track(range(100), lambda block: f"Rounding block {block}", "rounding"):
            if block == 50:
                assert timeline.seconds_left() == pytest.approx(3 * (50 + 200), rel=0.02)
            now[0] += 3
    assert timeline.seconds_left() == pytest.approx(600, rel=0.02)
    assert len(caplog.messages) == 6 and caplog.messages[-1] == "Rounding block 99, about 10 min left"


def test_steps_that_take_turns_are_timed_apart():
    now, progress = [0.0], Progress()
    progress.timeline = timeline = Timeline(lambda: now[0])
    timeline.steps += [Step("calibration", 1, 10), Step("scoring", 1, 10)]

    def matrices():
        for part in range(2):
            for _ in progress.track(range(5), "Calibrating", "calibration", (part, 2)):
                now[0] += 7
            yield from range(3)

    for _ in progress.track(matrices(), "Scoring", "scoring", total=6):
        now[0] += 1
    assert [(step.spent, step.done) for step in timeline.steps] == [(70, 1), (6, 1)]
