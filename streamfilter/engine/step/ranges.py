"""How rare it is for a series to be where it is, whatever its model expected.

A filter follows a leak or a slow collapse with errors of ordinary size. Such a series still leaves the range
of its past values, and where noise hides that, the mean of its latest values leaves the range of such means.
"""

import math

from streamfilter.compile.jit import inline
from streamfilter.engine.state.learned import (
    COUNT,
    EPISODE,
    EXCESS,
    EXCURSIONS,
    LAST,
    MEAN,
    MEAN_RANGE,
    PER_VALUE,
    RANGE,
    VALUES,
)
from streamfilter.engine.step.tails import MEMORY
from streamfilter.kernels.layout import Array

#: A range covers this block of readings and the one before, so a glitch does not blind it for good.
_BLOCK = 2 * int(MEMORY)
#: About so many readings make the mean, and one episode.
_SPAN = 20.0
#: By this share of the range, about one in n readings passes the n before it.
_USUAL_EXCESS = 0.02
#: With so many excursions in its memory, a series' next one counts as twice as likely.
_HABIT = 10.0
#: The steps of about so many readings out of the range add up.
_STEPS = 5.0
#: Left to decay, a number would become subnormal, and slow.
_NEGLIGIBLE = 1e-9


@inline
def _excess(bounds: Array, value: float, count: float) -> float:
    """By what share of the range `bounds` (4,) the `value` lies outside it. The range then takes it in."""
    if count == 0.0:
        bounds[0] = bounds[1] = bounds[2] = bounds[3] = value
    low, high = min(bounds[0], bounds[2]), max(bounds[1], bounds[3])
    if int(count) % _BLOCK == 0:
        bounds[2], bounds[3], bounds[0], bounds[1] = bounds[0], bounds[1], value, value
    bounds[0], bounds[1] = min(bounds[0], value), max(bounds[1], value)
    beyond = max(value - high, low - value)
    if beyond <= 1e-12 * abs(value):
        return 0.0
    # A series that has never moved has no range to measure by; the longer it stood, the more a move counts.
    return float(min(beyond / (high - low), 1e100) if high > low else 0.5 * math.sqrt(count / MEMORY))


@inline
def range_rarity(learned: Array, y: Array) -> float:
    """Of the reading y (p,), where NaN is missing, which is then learned. 1 within the known ranges."""
    excess, count = 0.0, MEMORY
    for j in range(len(y)):
        if not math.isnan(y[j]):
            own = learned[VALUES + j * PER_VALUE :]
            own[MEAN] += (y[j] - own[MEAN]) / min(own[COUNT] + 1.0, _SPAN)
            excess = max(
                excess,
                _excess(own[RANGE:], y[j], own[COUNT]),
                _excess(own[MEAN_RANGE:], own[MEAN], own[COUNT]),
            )
            own[LAST], own[COUNT] = y[j], own[COUNT] + 1.0
            count = min(count, own[COUNT])
    total = learned[EXCESS] * (1.0 - 1.0 / _STEPS) + excess
    news = total - learned[EPISODE]
    learned[EXCESS] = min(total, 1.0) if total > _NEGLIGIBLE else 0.0
    learned[EPISODE] *= 1.0 - 1.0 / _SPAN if learned[EPISODE] > _NEGLIGIBLE else 0.0
    learned[EXCURSIONS] *= 1.0 - 1.0 / MEMORY
    usual = max(_USUAL_EXCESS, 0.5 / math.sqrt(count))  # a short history has a rough range
    if excess == 0.0 or news <= 0.5 * usual:  # as a trend does all the time
        return 1.0
    odds = (usual / news) * (usual / news) * len(y) * (1.0 + learned[EXCURSIONS] / _HABIT)
    # Records come in runs, of which only the first is a surprise, and one that goes much further.
    learned[EPISODE] = 3.0 * learned[EXCESS]
    learned[EXCURSIONS] += count >= _SPAN
    return float(min(odds / count, 1.0)) if count >= _SPAN else 1.0
