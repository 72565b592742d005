"""The distribution of a series' errors, kept as a few markers whose weights fall off about evenly in log.

So the largest errors are each known exactly, and the bulk roughly. A marker is a size that did occur,
which keeps ties exact. No bins are fixed, so no scale or shape of tail is out of reach. Between markers the
log of the weight is linear in the root of the size, which lies between a light tail and a power law.
"""

import math

from streamfilter.compile.jit import inline, inner
from streamfilter.engine.state.learned import MARKERS, SIZES, USED, WEIGHTS
from streamfilter.kernels.layout import Array

#: The total weight in the long run: enough for five errors at a probability of 0.001.
MEMORY = 5000.0
#: The largest error is forgotten at this weight, some 7,000 readings after it.
_FORGOTTEN = 0.25
#: Past the largest error, the tail is taken to fall by this power: as heavy as Student's t with 4 degrees.
_POWER = 4.0
#: A new marker's weight is interpolated and an old one's counted, so the new must fill a gap so much wider.
_SENIORITY = 1.5


@inline
def tail_share(learned: Array, size: float) -> float:
    """The share of errors at least as large as `size`, this one included. It then joins them."""
    sizes, weights, used = learned[SIZES:WEIGHTS], learned[WEIGHTS:], int(learned[USED])
    total, place, above, own = weights[0] if used else 0.0, 0, 0.0, 1.0
    for i in range(used):  # a search that stops early would be mispredicted
        place += sizes[i] < size
    if place < used:
        above = weights[place]
        if place > 0 and sizes[place] != size:
            high, low = math.sqrt(sizes[place]), math.sqrt(sizes[place - 1])
            way = (high - math.sqrt(size)) / (high - low) if high > low else 0.0
            above *= math.pow(weights[place - 1] / above, way)
    elif used > 1:
        # Among few errors, the largest says little about the next.
        own = math.pow(sizes[used - 1] / size, min(_POWER, total / 10.0))
    new = place == used or sizes[place] != size
    if new:
        for i in range(used, place, -1):
            sizes[i], weights[i] = sizes[i - 1], weights[i - 1]
        sizes[place], weights[place], used = size, above, used + 1
    for i in range(used):
        weights[i] = weights[i] * (1.0 - 1.0 / MEMORY) + (i <= place)
    learned[USED] = _thinned(sizes, weights, used, place if new else 0)
    return float(min((above + own) / (total + 1.0), 1.0))


@inline
def _thinned(sizes: Array, weights: Array, used: int, newest: int) -> int:
    """Keep a place free, by dropping the marker whose neighbours are closest in weight."""
    if weights[used - 1] < _FORGOTTEN:
        return used - 1
    if used < MARKERS:
        return used
    spare, before, after = 1, weights[0], weights[2]
    for i in range(2, MARKERS - 1):
        if weights[i - 1] * after < before * weights[i + 1]:
            spare, before, after = i, weights[i - 1], weights[i + 1]
    if 0 < newest < used - 1 and (
        weights[newest - 1] * weights[spare + 1] < _SENIORITY * weights[spare - 1] * weights[newest + 1]
    ):
        spare = newest
    for i in range(spare, used - 1):
        sizes[i], weights[i] = sizes[i + 1], weights[i + 1]
    return used - 1


@inner
def size_at(learned: Array, weight: float) -> float:
    """The size that errors of this total `weight` reach. There must be a marker."""
    sizes, weights = learned[SIZES:WEIGHTS], learned[WEIGHTS:]
    for i in range(int(learned[USED])):
        if weights[i] < weight:
            if i == 0:
                return float(sizes[0])
            way = math.log(weights[i - 1] / weight) / math.log(weights[i - 1] / weights[i])
            root = (1.0 - way) * math.sqrt(sizes[i - 1]) + way * math.sqrt(sizes[i])
            return float(root * root)
    return float(sizes[int(learned[USED]) - 1])
