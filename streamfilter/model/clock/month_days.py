"""A grid of fixed days in each month, such as the 1st and the 15th. Dates are days since 1970."""

import numpy as np

from streamfilter.model.clock.times import Ints
from streamfilter.text.durations import CLOSEST_DAYS, LAST_DAY, are_days_apart

_MONTHS_BEFORE_1970 = 1970 * 12
#: The share of dates that must lie exactly on their day. Weekends move two in seven.
_EXACT = 0.6


def _first_days(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _months(dates: Ints) -> Ints:
    return dates.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def days_of_ticks(ticks: Ints, days: tuple[int, ...]) -> Ints:
    """The date of each tick. A day that a month lacks is its last."""
    months, places = np.divmod(ticks, len(days))
    months = np.clip(months, 0, 120_000) - _MONTHS_BEFORE_1970
    dates: Ints = np.minimum(_first_days(months) + np.array(days)[places], _first_days(months + 1)) - 1
    return dates


def nearest_ticks(dates: Ints, days: tuple[int, ...]) -> Ints:
    """The tick nearest each date, so that a reading moved off a weekend keeps its period."""
    before = (_months(dates) + _MONTHS_BEFORE_1970) * len(days) - 1
    candidates = before[:, None] + np.arange(len(days) + 2)
    ticks: Ints = before + abs(days_of_ticks(candidates, days) - dates[:, None]).argmin(axis=1)
    return ticks


def usual_days(dates: Ints, count: int) -> tuple[int, ...] | None:
    """The `count` days of the month that these dates keep to, if they do."""
    months, days, left = _months(dates), [], np.ones(len(dates), bool)
    day_of_month = dates - _first_days(months) + 1
    length = _first_days(months + 1) - _first_days(months)
    for _ in range(count):
        hits = {day: left & (day_of_month == np.minimum(day, length)) for day in range(LAST_DAY, 0, -1)}
        days.append(max(hits, key=lambda day: int(hits[day].sum())))
        left &= abs(day_of_month - days[-1]) >= CLOSEST_DAYS
    found = tuple(sorted(days))
    if not are_days_apart(found):
        return None
    off = abs(days_of_ticks(nearest_ticks(dates, found), found) - dates)
    enough = _EXACT if len(dates) > 3 * count else 1.0
    return found if (off == 0).mean() >= enough and (off < CLOSEST_DAYS).mean() > 0.9 else None
