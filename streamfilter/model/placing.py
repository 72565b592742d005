"""The period that each dated row stands for, alone or after the dates that led to a state."""

from typing import NamedTuple

import numpy as np

from streamfilter.kernels.layout import Array
from streamfilter.model.dates import NO_DATE, Dates, Grid, Ints, clock_grid, find_grid, stated_grid
from streamfilter.model.labels import Calendar

#: So many dates show a grid, a weekend included, that later dates are held to.
SETTLED = 8
#: How many earlier dates a state remembers beside the new ones.
REMEMBERED = 64
#: Skipped periods are filled in, so their number is bounded: by this, and 20 for each row.
MOST_SKIPPED = 1_000_000


class Placed(NamedTuple):
    """`rows` (n,) counts each row's period from the state's next, and is negative for a row left out.

    It is None where the rows are those periods as they stand. `notes` say how that differs from position.
    """

    rows: Ints | None
    calendar: Calendar | None
    notes: list[str]


def in_given_order(dates: Dates, period: int, notes: list[str]) -> Placed:
    """Each row is the next period, whatever its date."""
    keys, calendar = dates.keys, None
    if keys[0] != NO_DATE and (np.diff(keys) > 0).all():
        calendar = Calendar(dates.kind, keys, period + np.arange(len(keys)), None, False)
    return Placed(None, calendar, notes)


def _on_grid(
    dates: Dates, keys: Ints, past: Calendar | None, pandas: bool
) -> tuple[Grid | None, Ints | None]:
    """A grid, and the steps on it from the last date of `past`, or else from the first of `keys`."""
    if past is None:
        if (grid := stated_grid(dates)) is not None:
            return grid, np.arange(len(keys))
        grid = find_grid(dates.kind, keys, pandas)
        return grid, grid.steps(int(keys[0]), keys) if grid else None
    last = int(past.keys[-1])
    if not past.settled:
        grid = stated_grid(dates) if len(keys) > 1 else None
        if grid is None or grid.steps(last, np.union1d(past.keys, keys)) is None:
            grid = find_grid(dates.kind, np.union1d(past.keys, keys), pandas)
        return grid, grid.steps(last, keys) if grid else None
    if past.grid and (steps := past.grid.steps(last, keys)) is not None:
        return past.grid, steps
    # A clock allows for jitter.
    grid = clock_grid(past.kind, past.keys)
    return grid, grid.steps(last, keys) if grid else None


def _following(dates: Dates, period: int, past: Calendar | None) -> Calendar | None:
    """The usual case, quickly: the rows are the next periods of a grid that is known."""
    keys, periods = dates.keys, period + np.arange(len(dates.keys))
    if past is None:
        grid = stated_grid(dates) if dates.kind.name == "date" and keys[0] <= keys[-1] else None
        return Calendar(dates.kind, keys, periods, grid, True) if grid else None
    if not (past.settled and past.grid and past.kind.goes_with(dates.kind) and (keys[1:] > keys[:-1]).all()):
        return None
    steps = past.grid.steps(int(past.keys[-1]), keys)
    if steps is None or (steps + past.periods[-1] != periods).any():
        return None
    return _extended(past, keys, periods)


def _extended(past: Calendar, keys: Ints, periods: Ints) -> Calendar:
    return past._replace(
        keys=np.concatenate([past.keys[-REMEMBERED:], keys]),
        periods=np.concatenate([past.periods[-REMEMBERED:], periods]),
    )


def _differ(y: Array, rows: Ints, others: Ints) -> int:
    same = (y[rows] == y[others]) | (np.isnan(y[rows]) & np.isnan(y[others]))
    return int((~same.all(axis=1)).sum())


def _notes(rows: Ints, order: Ints, old: int, repeats: int) -> list[str]:
    used = rows[rows >= 0]
    notes = []
    if (np.diff(order) < 0).any():
        notes.append("the rows are not in time order, so they are filtered by date")
    if old:
        notes.append(
            f"{old} row(s) are dated within what the state has seen, and are left out "
            "(state.at(0) has no dates)"
        )
    if repeats:
        notes.append(f"{repeats} row(s) repeat the period of another, and are left out")
    if skipped := int(used.max(initial=-1)) + 1 - len(used):
        notes.append(f"the dates skip {skipped} period(s), which count as missing")
    return notes


def place(dates: Dates, y: Array, period: int, past: Calendar | None, pandas: bool) -> Placed:
    """Put the rows of `y` (n, p) in their periods. `period` is the next one of the state that has `past`."""
    if (dates.keys == NO_DATE).any():
        return Placed(None, None, ["a row has no clear date, so each row is taken as the next period"])
    if (following := _following(dates, period, past)) is not None:
        return Placed(None, following, [])
    keys, firsts, which = np.unique(dates.keys, return_index=True, return_inverse=True)
    notes = []
    if past is not None and not past.kind.goes_with(dates.kind):
        past, notes = None, ["the dates are of another kind than the state's, so they are taken to follow it"]
    grid, steps = _on_grid(dates, keys, past, pandas)
    if past is not None and grid is not None and grid is not past.grid and not past.settled:
        again = grid.steps(int(past.keys[-1]), past.keys)
        if again is not None and (np.diff(again) > np.diff(past.periods)).any():
            notes.append("the dates show gaps among the state's first rows, too late to count them")
            past = past._replace(periods=past.periods[-1] + again)
    last, base = (keys[0], period) if past is None else (past.keys[-1], int(past.periods[-1]))
    if steps is None:
        if len(keys) > 1 or (past is not None and keys[0] > last):
            notes.append(
                "the dates lie on no grid, or not on the state's, so each is taken as the next period"
            )
        grid, steps = None, np.arange(len(keys))
        if past is not None:
            steps += period - base - np.searchsorted(keys, last, side="right")
    offsets = base + steps - period
    # Of the rows in one period, the earliest stands, and of those with one date the first.
    leader = np.searchsorted(offsets, offsets)
    keepers, fresh = firsts[leader][which], offsets[which] >= 0
    repeats = np.flatnonzero(fresh & (keepers != np.arange(len(y))))
    if 4 * _differ(y, repeats, keepers[repeats]) > len(y):
        return Placed(None, None, ["many rows share a period, so each row is taken as the next period"])
    if offsets[-1] > MOST_SKIPPED + 21 * len(y):
        note = f"the dates span {offsets[-1]} periods, too many to fill in, so each row is taken as the next"
        return Placed(None, None, [note])
    rows = np.where(fresh, offsets[which], -1)
    rows[repeats] = -1
    notes += _notes(rows, rows[rows >= 0], int((~fresh).sum()), len(repeats))
    taken = (offsets >= 0) & (leader == np.arange(len(keys)))
    calendar = past
    if taken.any():
        seen, periods = keys[taken], period + offsets[taken]
        if past is not None:
            _, seen, periods, _, _ = _extended(past, seen, periods)
        stated = dates.freq is not None and dates.kind.name == "date" if past is None else past.settled
        if grid is None and past is None and dates.kind.name == "step":
            grid = clock_grid(dates.kind, np.arange(2))
        calendar = Calendar(dates.kind, seen, periods, grid, bool(grid) and (stated or len(seen) >= SETTLED))
    return Placed(None if np.array_equal(rows, np.arange(len(y))) else rows, calendar, notes)
