"""What every benchmark shares: its plan, taking turns with the peer, and checking that both agree."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

Name = TypeVar("Name")
Clock = Callable[[], float]


class DisagreementError(Exception):
    """The two sides did not give the same numbers, so their times cannot be compared."""


@dataclass(frozen=True)
class Plan:
    """`size` scales the amount of work. Only figures at size 1 are worth quoting."""

    runs: int = 5
    size: float = 1.0
    release: Path | None = None  # a checkout of an earlier release, to measure beside this one

    def scaled(self, count: int, least: int = 1) -> int:
        return max(round(count * self.size), least)


def require_same(what: str, ours: ArrayLike, theirs: ArrayLike, tolerance: float = 1e-9) -> None:
    """The tolerance is relative, to a number's size or to 1 if that is larger."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    if ours.shape != theirs.shape or not ours.size:
        raise DisagreementError(f"{what}: shapes {ours.shape} and {theirs.shape}")
    if not np.allclose(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True):
        raise DisagreementError(f"{what}: the numbers differ by up to {np.max(abs(ours - theirs)):.3g}")


def seconds_per_call(
    calls: Mapping[Name, Callable[[], object]], plan: Plan, clock: Clock = time.process_time
) -> dict[Name, float]:
    """The median of `plan.runs` runs. The calls take turns, so a slow spell of the machine hits them all."""
    repeats = {name: _repeats(call, 0.1 * plan.size, clock) for name, call in calls.items()}
    runs: dict[Name, list[float]] = {name: [] for name in calls}
    for _ in range(plan.runs):
        for name, call in calls.items():
            runs[name].append(_timed(call, repeats[name], clock) / repeats[name])
    return {name: median(seconds) for name, seconds in runs.items()}


def _repeats(call: Callable[[], object], seconds: float, clock: Clock) -> int:
    """How many calls fill the time. Finding out is also the warm-up."""
    count = 1
    while _timed(call, count, clock) < seconds:
        count *= 2
    return count


def _timed(call: Callable[[], object], count: int, clock: Clock) -> float:
    began = clock()
    for _ in range(count):
        call()
    return clock() - began
