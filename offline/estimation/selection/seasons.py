"""Which seasons the data show, and how many sine waves each needs."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from offline.estimation.series import Sample
from streamfilter.kernels.layout import Array
from streamfilter.model.clock.shifts import ClockShifts
from streamfilter.model.families.structural import LONGEST_DUMMY_SEASON
from streamfilter.model.state import State

#: A wave takes two states, and the work of a step grows with the square of their number.
MOST_WAVES = 13
#: The log-likelihood that a season must gain, beyond the 1 that Akaike's criterion charges for each state.
QUICK_EVIDENCE, SLOW_EVIDENCE = 1.0, 6.0
#: A slow season takes at least about this many cycles to forget its shape.
MEMORY = 4
#: The noise at a wave's frequency is judged from this many frequencies beside it.
_NEIGHBOURS = 16
_WAVE_STATE = re.compile(r"season(?:_([^_]+))?_(?:cos|sin)(\d+)")


class Season(NamedTuple):
    """A slow season has too few cycles to show how fast it changes.

    Its variance, if estimated, would let the waves chase the noise, and forecasts would swing with them.
    """

    period: float
    waves: int
    slow: bool


def seasons_to_try(periods: Sequence[float]) -> list[Season]:
    """Each of the rising `periods` with all the waves that it may have."""
    seasons = []
    for period in periods:
        slow = period > LONGEST_DUMMY_SEASON
        most = MOST_WAVES if slow or len(periods) > 1 else LONGEST_DUMMY_SEASON
        seasons.append(Season(period, min(int(period // 2), most), slow))
    return seasons


def spans_two_cycles(seen: ArrayLike, period: float) -> bool:
    """Whether the periods that are `seen` (n,) span two cycles, with values for one and a half.

    With less, a season cannot be told from the trend, and their forecasts run wild.
    """
    rows = np.flatnonzero(seen)
    # A season takes a value for each of its periods, and the trend and the variances take six more.
    enough = len(rows) >= max(1.5 * period, period + 6)
    return enough and int(rows[-1] - rows[0]) + 1 >= int(2 * period)


def _best_count(gains: Array, evidence: float) -> int:
    totals = np.cumsum(gains)
    return int(totals.argmax()) + 1 if totals.max() > evidence else 0


def trimmed(season: Season, names: Sequence[str], states: Sequence[State]) -> Season:
    """A quick season without its last waves, as far as the fitted `states` cannot tell them from zero."""
    if season.slow:
        return season
    gains = np.zeros(season.waves)
    for index, name in enumerate(names):
        if (match := _WAVE_STATE.match(name)) and match[1] in (None, f"{season.period:g}"):
            means, deviations = np.array([(state.mean[index], state.std[index]) for state in states]).T
            if not (np.isfinite(deviations) & (deviations > 0)).all():
                return season  # as where one day of the week never has a value
            gains[int(match[2]) - 1] += ((means / deviations) ** 2 / 2 - 1).sum()
    return season._replace(waves=_best_count(gains, QUICK_EVIDENCE))


def _noise_at(place: int, beside: Array, power: Array) -> float:
    """The spectrum of the differences at `place`, from their `power` at the frequencies `beside` it.

    A random walk's is flat, and white noise's grows as the square; Whittle's likelihood gives the mix.
    """
    shares = np.r_[0.0, 4.0 ** -np.arange(1, 7)]
    shapes = 1 + shares[:, None] * beside**2
    with np.errstate(divide="ignore"):
        best = (np.log(np.mean(power / shapes, axis=1)) + np.log(shapes).mean(axis=1)).argmin()
    return float(np.median(power / shapes[best]) / math.log(2) * (1 + shares[best] * place**2))


def _peaks(y: Array, season: Season) -> Array:
    """For each wave, the periodogram of y (n,) at its frequency over that of the frequencies beside it."""
    rows = np.flatnonzero(~np.isnan(y))
    filled = np.interp(np.arange(rows[0], rows[-1] + 1), rows, y[rows])
    cycles = max(int(len(filled) / season.period), 2)
    # Clipping keeps a few spikes from burying the waves; differences keep a trend from leaking into them.
    filled = np.clip(filled, *np.quantile(filled, [0.005, 0.995]))[-round(cycles * season.period) :]
    power = abs(np.fft.rfft(np.diff(filled, prepend=filled[0]))) ** 2
    peaks = np.zeros(season.waves)
    for wave in range(season.waves):
        place = (wave + 1) * cycles
        beside = np.arange(max(place - 2 * _NEIGHBOURS, 1), min(place + 2 * _NEIGHBOURS, len(power)))
        beside = beside[beside % cycles > 0]
        nearest = beside[np.argsort(abs(beside - place), kind="stable")[:_NEIGHBOURS]]
        noise = max(_noise_at(place, nearest, power[nearest]), 1e-12 * power.max())
        peaks[wave] = power[place] / noise if noise else 0.0
    return peaks


def shown(season: Season, shorter: Sequence[Season], samples: Sequence[Sample]) -> Season:
    """A slow season with the waves that stand out in the periodogram, and that no `shorter` one has."""
    gains = np.zeros(season.waves)
    for y in (column for sample in samples for column in sample.y.T):
        if spans_two_cycles(~np.isnan(y), season.period):
            # The log-likelihood ratio of a peak, where the noise is itself known from so many values.
            known = _NEIGHBOURS / 2
            gains += known * np.log1p(_peaks(y, season) / known) - 2
    for other in shorter:
        cycles = np.arange(1, season.waves + 1) * other.period / season.period
        gains[np.isclose(cycles, cycles.round())] = 0.0
    return season._replace(waves=_best_count(gains, SLOW_EVIDENCE))


def adjusted(y: Array, exog: Array, seasons: Sequence[Season], shifts: ClockShifts | None) -> Array:
    """y (n, p) less fixed `seasons`, found by least squares beside a line and `exog` (n, k)."""
    times = np.arange(len(y))
    if shifts is not None:
        times = times + shifts.shifts[np.searchsorted(shifts.starts, times, side="right") - 1]
    frequencies = np.concatenate([np.arange(1, each.waves + 1) / each.period for each in seasons])
    angles = 2 * np.pi * times[:, None] * frequencies
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    design = np.column_stack([waves, np.ones(len(y)), times / len(y), exog])
    result = y.copy()
    for column in result.T:
        seen = ~np.isnan(column + exog.sum(axis=1))
        rows = design[seen] / np.maximum(abs(design[seen]).max(axis=0, initial=0), 1.0)
        weights = np.linalg.lstsq(rows.T @ rows, rows.T @ column[seen], rcond=1e-10)[0]
        column -= waves @ weights[: waves.shape[1]]
    return result


def slow_variance(season: Season, values: Sequence[Array]) -> float:
    """The variance of its shocks. Amid noise of variance v, shocks of v / N² give a memory of N periods."""
    steps = np.concatenate([np.diff(y[~np.isnan(y)]) for y in values])
    return float(f"{np.mean(steps**2) / 2 / (MEMORY * season.period) ** 2:.2g}")
