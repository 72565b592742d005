"""Daily seasons under dates that carry a time zone.

A state in Python may travel without its dates, so it keeps local time: when the clocks go k periods ahead,
the seasons move k periods further. On the stream it keeps standard time (families/local_seasons.py).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streamfilter.kernels.layout import Array
from streamfilter.model.clock.shifts import ClockShifts, clock_shifts
from streamfilter.model.dates import zoned_clock
from streamfilter.model.families.local_seasons import daily_seasons, states_of
from streamfilter.model.families.structural import StructuralFamily
from streamfilter.model.family import DerivedFamily, Family, Matrices
from streamfilter.model.labels import Calendar


def shifts_over(calendar: Calendar, first: int, count: int) -> ClockShifts | None:
    """Of `count` periods from `first`, which becomes 0, against the period before. None without a change."""
    last, period = int(calendar.keys[-1]), int(calendar.periods[-1])
    clock = zoned_clock(calendar.kind, calendar.grid, last)
    if clock is None or not count or (every := clock_shifts(clock)) is None:
        return None
    tick = round((last - clock.grid_offset) / clock.step.size) + first - period
    before = every.over(tick - (first > int(calendar.periods[0])), 1).shifts[0]
    own = every.over(tick, count)
    return own._replace(shifts=own.shifts - before) if (own.shifts != before).any() else None


class _TurnedFamily(DerivedFamily):
    """A structural family whose daily seasons turn with the clocks, which begin at period `first`."""

    def __init__(self, base: StructuralFamily, shifts: ClockShifts, first: int) -> None:
        super().__init__(base)
        self.structure = base.structure
        self._seasons = [states_of(base, name) for name in daily_seasons(base, shifts.day)]
        sizes = np.diff(shifts.shifts, prepend=0)
        periods = shifts.starts[sizes != 0] + first
        self._starts = np.union1d([0], [periods, periods + 1])
        self._turns = dict(zip(self._starts.searchsorted(periods), sizes[sizes != 0].tolist(), strict=True))

    def build(self, values: Array) -> Matrices:
        matrices = self.base.build(values)
        transitions = np.repeat(matrices.transition[None], len(self._starts), axis=0)
        for own in self._seasons:
            block = np.ix_(own, own)
            for row, size in self._turns.items():
                transitions[row][block] = np.linalg.matrix_power(matrices.transition[block], 1 + size)
        return replace(matrices, transition=transitions, starts=self._starts)

    def spec(self, values: Array) -> dict[str, Any]:
        return self.base.spec(values)


def across_changes(family: Family, calendar: Calendar, first: int, count: int, start: int) -> Family:
    """The family in `count` periods from `first`, which it numbers from `start`. Itself if nothing turns."""
    if not (isinstance(family, StructuralFamily) and family.structure.season):
        return family
    shifts = shifts_over(calendar, first, count)
    if shifts is None or not daily_seasons(family, shifts.day):
        return family
    return _TurnedFamily(family, shifts, start)
