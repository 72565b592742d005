"""How evenly the readings of some series follow one another."""

from functools import cached_property

import numpy as np

from streamfilter.kernels.layout import Array
from streamfilter.model.clock.times import Ints

_JITTER = 0.3  # of a series' usual gap, within which another is still even


class Spacing:
    """Readings, each with the number of its series and its time in seconds."""

    def __init__(self, series: Ints, times: Array) -> None:
        self.series = series
        self.count = int(series.max()) + 1
        order = np.lexsort((times, series))
        follows = np.diff(series[order]) == 0
        self.earlier, self.later = order[:-1][follows], order[1:][follows]
        steps = times[self.later] - times[self.earlier]
        self.clashes = int((steps == 0).sum())  # readings at a time that their series has had
        self.gaps: Array = steps[steps > 0]
        self.owners: Ints = series[self.later][steps > 0]  # the series of each gap
        self.gap_counts: Ints = np.bincount(self.owners, minlength=self.count)

    def quantile(self, share: float) -> Array:
        """Of each series' gaps, or NaN if it has none."""
        ranked = np.r_[self.gaps[np.lexsort((self.gaps, self.owners))], np.nan]
        counts = self.gap_counts
        places = np.cumsum(counts) - counts + np.rint(share * (counts - 1) - 0.01).astype(np.int64)
        found: Array = ranked[np.where(counts > 0, places, -1)]
        return found

    @cached_property
    def usual(self) -> Array:
        return self.quantile(0.5)

    @cached_property
    def is_even(self) -> Array:
        """For each gap."""
        even: Array = np.abs(self.gaps / self.usual[self.owners] - 1) <= _JITTER
        return even

    @property
    def repeated(self) -> float:
        """The share of readings that are not their series' only one."""
        return float((np.bincount(self.series)[self.series] > 1).mean())

    @property
    def faults(self) -> int:
        """Clashes, uneven gaps, and series of one reading."""
        return self.clashes + int((~self.is_even).sum() + (self.gap_counts == 0).sum())

    @property
    def is_regular(self) -> bool:
        return self.faults <= 0.25 * (len(self.gaps) + self.clashes)

    @property
    def jitter(self) -> float:
        """How many seconds a gap is off its series' usual one, on average."""
        return float(np.abs(self.gaps - self.usual[self.owners]).sum() / max(len(self.gaps), 1))

    def roughness(self, values: Array) -> float:
        """The mean step from a value to the next of its series."""
        steps = np.abs(values[self.later] - values[self.earlier])
        steps = steps[np.isfinite(steps)]
        return float(steps.mean()) if len(steps) else np.nan
