"""The arrays that the engine's stages pass each other. kernels/layout.py has the legend of symbols."""

from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.kernels.layout import Array

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Index = NDArray[np.intp]

NO_TICK = -(2**63)
#: A number past this overflows when squared. Letting it into a state would spoil every later step.
HUGE = 1e150

# A series' row starts with these int64 counters, and goes on with the settled part of its state vector.
# Last come the optional parts that state/rows.py lists.
TICK = 0  # of the last reading
PERIOD = 1  # periods seen, gaps included; UNSTARTED before the first reading
TOUCHED = 2  # the newest record timestamp in milliseconds; -1 if there was none
RUN = 3  # improbable readings lately, less the probable ones among them
COUNTERS = 4
UNSTARTED = -1
#: Until a series has seen more periods than this, its first time may prove wrong.
YOUNG = 3
#: HELD - PERIOD, which is below UNSTARTED, marks a series whose further readings the kernel must defer.
HELD = -3
ENDLESS = 2**63 - 1

# The int64 notes on each reading. For a refused one, AT is the series' last tick.
STATUS = 0
GAP = 1
AT = 2
NOTES = 3

# Statuses, and from LATE on, refusals. A deferred reading is left to the replay.
OK, WARMING, MISSING, OUTLIER, LATE, DUPLICATE, GAP_TOO_LARGE, NUMERICAL, PAST_SCHEDULE, DEFERRED = range(10)

# The float notes on each reading: its log-likelihood, v'F⁻¹v, and the degrees of freedom of that.
LOGLIK, SQUARES, DEGREES = range(3)
SCORES = 3


class Models(NamedTuple):
    """Models with equal dimensions and schedule, one per leading index."""

    rows: Array  # (models, len(starts), SYSTEM)
    starts: Array
    initial: Array  # (models, STATE)
    end: Array  # (models, STATE): where the fit's history ended
    end_at: Array  # (models, 2): the TICK and PERIOD of `end`
    units: Array  # (models,): under `adaptive`, the size of the model's variances
    learned: Array  # (models, its size or 0): what had been learned at `end`
    # Where seasons follow the local clock, `rows` has one for each of its shifts. Otherwise these are empty.
    shift_starts: Array  # the ticks at which the clocks change
    shift_rows: Array  # the row that applies from each


class Rows(NamedTuple):
    """A table of series. A tail, the diffuse part of a state, is touched only while it is in use."""

    heads: Array  # (series, COUNTERS + the settled part of STATE + the optional parts)
    counters: Array  # `heads` again, as int64
    tails: Array  # (series, the rest of STATE)


class Batch(NamedTuple):
    """Reading i of n takes the series in row `sources[i]` one step on, into row `targets[i]`.

    Where both are -1 - row, it only starts that unstarted row from the model's end state.
    The last five arrays may have no rows. NaN in `obs_cov` or `design` keeps the model's entry.
    """

    sources: Array  # (n,)
    targets: Array  # (n,)
    models: Array  # (n,): twice the model's index, plus 1 if its end state is this series'
    ticks: Array  # (n,)
    y: Array  # (n, p)
    exog: Array  # (n, k)
    repeats: Array  # (n,)
    obs_cov: Array  # (n, p, p)
    design: Array  # (n, p, m)
    future: Array  # (n, horizon, k)
    timestamps: Array  # (n,)


class Report(NamedTuple):
    """What the batch kernel makes of n readings."""

    notes: Array  # (n, NOTES)
    scores: Array  # (n, SCORES)
    numbers: Array  # (n, width): the numeric fields of a result


def grow(array: Array, needed: int) -> None:
    """Make room for `needed` rows in place, so that a large array is never held twice.

    This moves the data: the array's owner must keep no view of it.
    """
    if needed > len(array):
        # An eighth more at a time: doubling would waste up to half of a large table.
        array.resize((max(needed, len(array) + len(array) // 8), *array.shape[1:]), refcheck=False)


def array_header_size(count: int) -> int:
    """The bytes before the first item of a msgpack array."""
    return 1 if count < 16 else 3 if count < 65536 else 5


def plain_time(value: Any) -> Any:
    """A row of a table may hold its time as a NumPy scalar or another library's timestamp."""
    return value.item() if isinstance(value, np.number) else str(value)


encode_msgpack = msgspec.msgpack.Encoder(enc_hook=plain_time).encode
