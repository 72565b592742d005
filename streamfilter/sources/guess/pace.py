"""The clock that suits some series, and how long a silence has to be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.inference import infer_clock
from streamfilter.sources.guess.spacing import Spacing
from streamfilter.text.durations import SECOND, parse_period, parse_seconds

SILENT_PERIODS = 5
_SHORTEST_SILENCE = 30  # seconds: senders hold readings back, as Telegraf does for 10
_ALIKE = 1.4  # the ratio up to which two spacings count as one
_OFF_GRID = 0.2  # of a period. Further out, jitter would soon put two readings into one.
_MISSED = 2  # so many periods hold two readings of each series
_LOOKED_AT = 300  # series, for the period
_ROUND = [
    f"{count}{unit}"
    for unit, counts in {
        "ms": (1, 10, 100),
        "s": (1, 2, 5, 10, 15, 30),
        "min": (1, 2, 3, 5, 10, 15, 20, 30),
        "h": (1, 2, 3, 5, 8, 12),
        "d": (1, 2, 3, 5, 7, 14, 35, 70, 155, 500, 2000),
    }.items()
    for count in counts
]


@dataclass(frozen=True)
class Pace:
    """`seconds` is the usual gap. `crowded` says that readings share their times, and must be combined."""

    period: str
    seconds: float
    silent_after: str | None  # None if the sample is too short to tell
    origin: str | None = None
    crowded: bool = False


def _spacing(times: Sequence[Array]) -> Spacing:
    return Spacing(np.repeat(np.arange(len(times)), list(map(len, times))), np.concatenate(times))


def _at_least(seconds: float) -> str:
    return next((text for text in _ROUND if parse_seconds(text) >= 0.999 * seconds), _ROUND[-1])


def find_paces(metrics: Sequence[Sequence[Array]]) -> list[Pace]:
    """A pace for each metric, from the times in seconds of each of its series. Some series must have two."""
    gaps = [_even_gap(_spacing(times)) for times in metrics]
    groups: dict[float, list[int]] = {}
    for number in sorted(range(len(metrics)), key=lambda number: gaps[number] or 0):
        if (gap := gaps[number]) is not None:
            last = max(groups, default=0.0)
            groups.setdefault(last if gap <= _ALIKE * last else gap, []).append(number)
    found: dict[int, Pace] = {}
    for gap, numbers in groups.items():
        found |= dict.fromkeys(numbers, _pace([times for n in numbers for times in metrics[n]], even=gap > 0))
    # What was seen just once comes no more often than the rest, and more rarely if it missed a round.
    slowest = max(found.values(), key=lambda pace: pace.seconds)
    span = float(np.ptp(np.concatenate([times for metric in metrics for times in metric])))
    if span >= _MISSED * slowest.seconds:
        slowest = Pace("continuous", float(f"{span:.2g}"), None)
    return [found.get(number, slowest) for number in range(len(metrics))]


def _even_gap(spacing: Spacing) -> float | None:
    """The gap that all series keep, 0 if there is no such, and None if there are no gaps."""
    if not len(spacing.gaps):
        return None
    gap = float(np.nanmedian(spacing.usual))
    known = spacing.usual[spacing.gap_counts >= min(2, spacing.gap_counts.max())]
    alike = known.max() <= _ALIKE * gap and gap <= _ALIKE * known.min()
    return gap if alike and spacing.is_even.mean() >= 0.7 else 0.0


def _pace(times: list[Array], even: bool) -> Pace:
    spacing = _spacing(times)
    gap = float(np.nanmedian(spacing.usual))
    longest = gap if even else float(np.nanmax(spacing.quantile(0.9)))
    silence = _at_least(max(SILENT_PERIODS * longest, _SHORTEST_SILENCE))
    if spacing.clashes > 0.02 * len(spacing.later):
        return Pace(period := _at_least(gap), parse_seconds(period), silence, crowded=True)
    if even and (clock := _grid(sorted(times, key=len)[-_LOOKED_AT:], np.concatenate(times), gap)):
        origin = None if clock.origin is None else str(clock.origin)
        return Pace(str(clock.period), clock.step.length / SECOND, silence, origin)
    return Pace("continuous", float(f"{gap:.2g}"), silence)


def _grid(some: list[Array], every: Array, gap: float) -> Clock | None:
    """Only a grid that the senders aim at: on round times, or kept exactly. Any other would drift."""
    some = [times[-100:] for times in some]
    instants: Any = np.rint(np.concatenate(some) * 1000).astype(np.int64).astype("datetime64[ms]")
    try:
        found = infer_clock([f"{time}Z" for time in instants], series=_spacing(some).series.tolist())
    except InputError:
        return None
    step = parse_period(found.period)
    period = step.length / SECOND
    if step.on_calendar:
        return found
    if step.unit != "us" or not period / _ALIKE <= gap <= period * _ALIKE:
        return None
    phases = np.abs((every / period + 0.5) % 1 - 0.5)
    if np.quantile(phases, 0.995) <= _OFF_GRID:
        return Clock(found.period)
    return found if np.ptp(phases) * period < 1e-4 else None
