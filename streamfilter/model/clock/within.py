"""Periods as stretches of time: each starts at a time on the grid, and ends just before the next."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.times import (
    DATE,
    EPOCH,
    LATEST,
    MICROSECOND,
    Ints,
    Times,
    as_number,
    calendar_number,
    zone_offsets,
)
from streamfilter.text.durations import DAY


class WithinClock(Clock):
    """The same grid and labels, but a time has the tick of the period that it falls within."""

    @staticmethod
    def of(clock: Clock) -> "WithinClock":
        return _shared(clock.period, clock.timezone, clock.epoch_unit, clock.origin)

    def starts(self, ticks: Ints) -> Ints:
        """When these periods begin, in the microseconds of `local_times`."""
        if not self.step.on_calendar:
            return ticks * self.step.size + self.grid_offset
        distinct, places = np.unique(ticks, return_inverse=True)
        starts = [(self.grid_point(tick) - EPOCH) // MICROSECOND for tick in distinct.tolist()]
        return np.array(starts, np.int64)[places]

    def moments(self, times: Times, timestamps: Ints | None) -> Ints:
        """(n,) `times` as `local_times` has them. One that is None has its record's timestamp."""
        if self.period is None:
            return np.zeros(len(times), np.int64)
        if timestamps is None or None not in times:
            return self.local_times(times)[0]
        moments = timestamps * 1000
        if self.step.on_calendar:
            moments += zone_offsets(self.zone, moments, local=False)
        if timed := [place for place, time in enumerate(times) if time is not None]:
            moments[timed] = self.local_times([times[place] for place in timed])[0]
        return moments

    def is_epoch(self, time: object) -> bool:
        number = as_number(time)
        return number is not None and not (self.step.on_calendar and calendar_number(number, self.step))

    def start_label(self, tick: int, numbered: bool) -> int | float | str:
        """`label`; but without an origin to follow, an epoch number for a series that is `numbered`."""
        if self.origin is not None or self.period is None or not numbered:
            return self.label(tick)
        start = self.starts(np.array([tick]))
        if self.step.on_calendar:
            start -= zone_offsets(self.zone, start, local=True)
        return self.epoch_number(int(start[0]))

    def _fixed_ticks(self, instants: Ints) -> Ints:
        return instants if self.period is None else (instants - self.grid_offset) // self.step.size

    def _calendar_ticks(self, local: Ints, forms: Ints) -> tuple[Ints, NDArray[np.intp]]:
        # A date alone belongs to the period that runs at the end of its day.
        moments = np.where(forms == DATE, local // DAY * DAY + DAY - 1, local)
        ticks, weekend = super()._calendar_ticks(local // DAY * DAY, np.full(len(local), DATE))
        return ticks - (moments < self.starts(ticks)), weekend


#: The documents of a fleet share one clock.
_shared = lru_cache(maxsize=1024, typed=True)(WithinClock)


def lie_on_grid(clock: Clock, times: Times) -> bool:
    """Whether every time that can be read is the very start of a period."""
    within = WithinClock.of(clock)
    ticks, errors = within.ticks(times)
    return bool(np.delete(within.local_times(times)[0] == within.starts(ticks), list(errors)).all())


def on_round_times(clock: Clock, times: Times) -> Clock:
    """With its origin at the round time that the first of `times` follows.

    That is the full hour, midnight, Monday or the first of a month, spelled as the old origin is.
    """
    origin = clock.origin
    if origin is None or clock.step.days:
        return clock
    bare = WithinClock.of(replace(clock, origin=None))
    moments, parsed = clock.local_times(times)
    moments[list(parsed.errors)] = LATEST
    first = int(moments.argmin())
    if clock.step.on_calendar:
        tick = int(bare.ticks([times[first]])[0][0])
    else:  # `bare` may not read numbers that count from a start of their own
        tick = (int(moments[first]) - bare.grid_offset) // clock.step.size
    label = bare.start_label(tick, bare.is_epoch(origin))
    if isinstance(origin, str) and isinstance(label, str):
        if len(origin) < len("2026-01-01"):  # months or quarters
            label = label[: len("2026-01")]
        elif not origin.endswith("Z"):
            label = label.removesuffix("Z")
    return replace(clock, origin=label)
