"""How far the local clock is from standard time, in periods. Ticks run on through a clock change."""

from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.times import EPOCH, MICROSECOND, Ints, Times, standard_offset, zone_offsets
from streamfilter.text.durations import DAY, HOUR, MINUTE

#: A longer period takes an hour for jitter, so that its ticks follow the local clock by themselves.
_LONGEST_PERIOD = 2 * HOUR
_LAST_CHANGE = (datetime(2100, 1, 1) - EPOCH) // MICROSECOND
_BEFORE_ALL = -(2**63)


class ClockShifts(NamedTuple):
    """From tick `starts[i]` on, the local clock is `shifts[i]` periods ahead. A day has `day` periods."""

    day: float
    starts: Ints
    shifts: Ints

    def over(self, first: int, count: int) -> "ClockShifts":
        """Those of `count` periods from tick `first`, which becomes 0."""
        low, high = np.searchsorted(self.starts, [first, first + max(count, 1) - 1], side="right")
        starts = np.maximum(self.starts[low - 1 : high], first) - first
        return ClockShifts(self.day, starts, self.shifts[low - 1 : high])


@lru_cache(maxsize=64)
def _changes(zone: tzinfo) -> tuple[Ints, Ints]:
    """The instants from 1970 on at which the zone's offset changes, and the offsets before and after each."""
    probes = np.arange(0, _LAST_CHANGE, 6 * DAY)
    offsets = zone_offsets(zone, probes, local=False)
    (changed,) = np.diff(offsets).nonzero()
    low, high = probes[changed], probes[changed + 1]
    while (high - low > MINUTE).any():
        middle = (low + high) // 2 // MINUTE * MINUTE
        before = zone_offsets(zone, middle, local=False) == offsets[changed]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high, offsets[np.r_[0, changed + 1]]


def _is_short(clock: Clock) -> bool:
    return clock.step.unit == "us" and clock.step.size <= _LONGEST_PERIOD


def lacks_zone(clock: Clock, times: Times) -> bool:
    """Whether `times` have offsets from UTC, whose changes would move the periods unknown to `clock`."""
    if clock.timezone != "UTC" or not _is_short(clock):
        return False
    return bool(clock.local_times(times[:: len(times) // 100 + 1])[1].offsets.any())


@lru_cache(maxsize=1024)
def clock_shifts(clock: Clock) -> ClockShifts | None:
    """None where no change of the clocks moves the periods within the day."""
    step = clock.step
    if not _is_short(clock) or isinstance(clock.zone.utcoffset(None), timedelta):
        return None
    instants, offsets = _changes(clock.zone)
    size, phase = step.size, clock.grid_offset
    nearest = phase + size // 2
    shifts = (offsets + nearest) // size - (standard_offset(clock.zone) + nearest) // size
    if not len(instants):
        return None
    return ClockShifts(DAY / size, np.r_[_BEFORE_ALL, -((phase - instants) // size)], shifts)
