"""Finding the grid that a column of times lies on."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

import numpy as np

from streamfilter.errors import InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.month_days import usual_days
from streamfilter.model.clock.times import (
    NANOSECONDS,
    OFFSET,
    YEAR_MONTH,
    YEAR_QUARTER,
    Ints,
    Times,
    as_number,
    calendar_number,
    likely_unit,
    number_array,
    to_datetime,
    zone_offsets,
)
from streamfilter.text.durations import DAY, HOUR, MINUTE, MONTH, SECOND, Period, parse_period

_ROUND_DURATIONS = np.array(
    [count * scale for scale in (1, 10, 100, 1000, 10_000, 100_000) for count in (1, 2, 5)]
    + [count * scale for scale in (SECOND, MINUTE) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [count * HOUR for count in (1, 2, 3, 4, 6, 8, 12)]
)


class _DistinctTimes(NamedTuple):
    """The distinct readable times of each series, sorted by series and then by time."""

    times: Times
    instants: Ints
    same_series: np.ndarray

    def steps(self, ticks: Ints) -> Ints:
        steps: Ints = np.diff(ticks)[self.same_series]
        return steps


def infer_clock(
    times: Times,
    period: str | None = None,
    timezone: str = "UTC",
    epoch_unit: str | None = None,
    series: Times | None = None,
) -> Clock:
    """Find the clock that fits a column of times. `Clock.describe` says what was found.

    Args:
        times: (n,) dates or numbers, in any order. Those that cannot be read are passed over.
        period: The period, if it is known. Else it is the coarsest grid that tells the times apart.
        timezone: The zone of times that have no offset.
        epoch_unit: The unit of numbers, if it is known.
        series: (n,) each row's series id, where the column holds several.

    Returns:
        A clock with its origin at the first grid point, or one of step numbers.

    Raises:
        InputError: A setting is wrong, no time can be read, or the times lie on no grid.

    Example:
        >>> infer_clock(["1949-01", "1949-02", "1949-04", "1949-05"]).period
        '1mo'
    """
    numbers = _numbers(times)
    from_zero = None
    if len(numbers):
        epoch_unit = epoch_unit or likely_unit(float(np.quantile(np.abs(numbers), 0.9)))
        period = period or _calendar_period(numbers, timezone)
        step = parse_period(period)
        if likely_unit(float(np.median(numbers))) is None and not (
            step.on_calendar and _all_dates(numbers, step)
        ):
            from_zero = 0
    plain = Clock(period or "continuous", timezone, epoch_unit or "s", from_zero)
    counted = period is None and from_zero is not None and _whole(numbers)
    consecutive = counted and (len(numbers) < 3 or np.diff(numbers).min() == 1)
    if consecutive or (period is None and not len(times)):
        return Clock(None, timezone, plain.epoch_unit)
    column = _distinct_times(plain, times, series)
    if column is None:
        return plain
    if period is not None:
        return _anchored(plain, column)
    found = _best_grid(plain, column)
    if counted and (found is None or not _beats_step_numbers(found, column)):
        return Clock(None, timezone, plain.epoch_unit)
    if found is None:
        gaps = column.steps(column.instants) / SECOND
        spread = f"are {gaps.min():g} to {gaps.max():g} seconds apart" if len(gaps) else "are all the same"
        raise InputError(
            f"cannot infer a period from times that {spread}; "
            "give one with --period (and --combine, for several readings in each), "
            "or use --period continuous for uneven times"
        )
    return found


def _numbers(times: Times) -> np.ndarray:
    """The column's distinct finite numbers; none if most of it is something else."""
    numbers = number_array(times)
    if numbers is None:
        sample = [times[place] for place in range(0, len(times), len(times) // 100 + 1)]
        if sum(isinstance(time, str) and as_number(time) is None for time in sample) * 2 > len(sample):
            return np.empty(0)
        found = [number for number in map(as_number, times) if number is not None and abs(number) < 1e30]
        numbers = np.array(found, np.float64)
    distinct: np.ndarray = np.unique(numbers[np.isfinite(numbers)])
    return distinct


def _whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all())


def _beats_step_numbers(found: Clock, column: _DistinctTimes) -> bool:
    """Whole numbers with gaps are step numbers, unless they keep an exact stride, or a long one."""
    stride = found.step.length * 1000 / NANOSECONDS[found.epoch_unit]
    return stride >= 20 or (stride > 1 and not (column.steps(column.instants) % found.step.length).any())


def _all_dates(numbers: np.ndarray, period: Period) -> bool:
    return all(calendar_number(number, period) for number in numbers.tolist())


def _calendar_period(numbers: np.ndarray, timezone: str) -> str | None:
    """The period of numbers that spell dates: 1790, 1800; 1949.0, 1949.083; 194912, 195001; 20240131."""
    first, last = numbers[0], numbers[-1]
    if len(numbers) < 3:
        return None
    if first >= 1500 and last <= 2200:
        months = numbers * 12
        if np.ptp((months - months[0] + 0.5) % 1) > 0.15:
            return None
        size = int(np.gcd.reduce(np.rint(np.diff(months)).astype(np.int64)))
        # Consecutive years are step numbers already, and a gap in them is a gap.
        return None if size == 0 or (size == 12 and _whole(numbers)) else f"{size}mo"
    if first >= 150_001 and last <= 220_012 and _all_dates(numbers, Period("mo")) and last - first > 12:
        return f"{np.gcd.reduce(np.diff(Clock('1mo').ticks(numbers)[0]))}mo"
    if first >= 15_000_101 and last <= 22_001_231 and _all_dates(numbers, Period("d")):
        dates = [calendar_number(number, Period("d")) for number in numbers.tolist()]
        return infer_clock(dates, timezone=timezone).period
    return None


def _distinct_times(plain: Clock, times: Times, series: Times | None) -> _DistinctTimes | None:
    instants, parsed = plain.local_times(times)
    readable = np.ones(len(times), bool)
    readable[list(parsed.errors)] = False
    if not readable.any():
        if parsed.errors:
            raise InputError(parsed.errors[min(parsed.errors)])
        return None
    groups = np.zeros(len(times), np.int64)
    if series is not None:
        codes = {name: code for code, name in enumerate(dict.fromkeys(series))}
        groups = np.fromiter(map(codes.__getitem__, series), np.int64, len(times))
    order = np.flatnonzero(readable)
    order = order[np.lexsort((instants[order], groups[order]))]
    order = order[np.r_[True, (np.diff(instants[order]) != 0) | (np.diff(groups[order]) != 0)]]
    return _DistinctTimes(
        [times[place] for place in order.tolist()], instants[order], np.diff(groups[order]) == 0
    )


def _best_grid(plain: Clock, column: _DistinctTimes) -> Clock | None:
    """The coarsest grid that gives nearly every time a point of its own."""
    gaps = column.steps(column.instants)
    if not len(gaps):
        return None
    if clock := _days_of_the_month(plain, column, gaps):
        return clock
    accepted: list[tuple[int, Clock]] = []
    for period in dict.fromkeys(_candidates(gaps)):
        if accepted and period.length < 0.7 * accepted[0][1].step.length:
            break
        clock = _anchored(replace(plain, period=str(period)), column)
        faults = _faults(clock, column, gaps)
        if faults == 0:
            return clock
        if faults is not None:
            accepted.append((faults, clock))
    # A round period is given up only for one that fits clearly better.
    fewest = min((faults for faults, _ in accepted), default=0)
    return next((clock for faults, clock in accepted if faults <= 1.5 * fewest), None)


def _days_of_the_month(plain: Clock, column: _DistinctTimes, gaps: Ints) -> Clock | None:
    """Two or three fixed days in each month. A grid of 15 or 10 days would drift away from them."""
    days = np.rint(gaps / DAY).astype(np.int64)
    if plain.origin is not None or len(gaps) < 2 or np.gcd.reduce(days) >= 7:
        return None
    if not 7 < np.median(days) < 32:
        return None
    daily = _anchored(replace(plain, period="1d"), column)
    dates = daily.ticks(column.times)[0] - daily.ticks(["1970-01-01"])[0]
    for count in (2, 3):
        if found := usual_days(dates, count):
            clock = _anchored(replace(plain, period=str(Period("md", days=found))), column)
            steps = column.steps(clock.ticks(column.times)[0])
            if (steps == 0).sum() <= len(steps) // 100 and (steps == 1).mean() > 0.6:
                return clock
    return None


def _candidates(gaps: Ints) -> Iterator[Period]:
    for share in (0.5, 0.1):
        typical = float(np.quantile(gaps, share, method="lower"))
        for _ in range(2):
            near = gaps[(gaps > 0.45 * typical) & (gaps < 1.55 * typical)]
            typical = float(near.mean())
        yield from _periods_near(typical, gaps)
    exact = int(np.gcd.reduce(gaps))
    yield Period("d", exact // DAY) if exact % DAY == 0 else Period("us", exact)
    if (np.abs((gaps + HOUR) % DAY - HOUR) <= HOUR).all():
        yield Period("d")


def _periods_near(typical: float, gaps: Ints) -> Iterator[Period]:
    months, days = round(typical / MONTH), round(typical / DAY)
    whole_weeks = (gaps % (7 * DAY) == 0).all() and typical < 29 * DAY and len(gaps) > 1
    constant = len(gaps) > 4 and np.ptp(gaps) < DAY
    if months and abs(typical / months - MONTH) < 0.1 * MONTH and not whole_weeks and not constant:
        yield Period("mo", months)
    if days and abs(typical / DAY - days) < 0.1 * days:
        if days == 1:
            yield Period("b")
        if abs(typical / DAY / 7 - round(days / 7)) < 0.1 and days > 3:
            yield Period("d", 7 * round(days / 7))
        yield Period("d", days)
    closest = int(_ROUND_DURATIONS[np.abs(np.log(_ROUND_DURATIONS / typical)).argmin()])
    if abs(closest / typical - 1) < 0.1:
        yield Period("us", closest)
    # A sensor's own clock may run at any rate.
    if typical < 0.9 * DAY or np.ptp(gaps) == 0 or abs(typical / DAY - days) > 0.05:
        mean = gaps.sum(dtype=np.float64) / np.rint(gaps / typical).sum()
        unit = next(unit for unit in (MINUTE, SECOND, 1000, 1) if mean >= 10 * unit or unit == 1)
        yield Period("us", max(round(mean / unit), 1) * unit)
        yield Period("us", max(round(mean), 1))


def _faults(clock: Clock, column: _DistinctTimes, gaps: Ints) -> int | None:
    """How many false duplicates and gaps a grid gives, or None if the times do not lie on it."""
    ticks, errors = clock.ticks(column.times)
    steps = column.steps(ticks)
    clashes = int((steps == 0).sum())
    if errors or clashes > len(steps) // 100:
        return None
    filled = len(steps) / max(int(steps.sum()), 1)
    if clock.step.unit == "b":
        return 0 if len(steps) >= 5 and filled > 0.6 and gaps.sum() > (steps.sum() + 1) * DAY else None
    error = np.abs(gaps / clock.step.length - steps)
    # A few uneven times fit some grid by chance, so less jitter is allowed them.
    if len(steps) < 35 and np.quantile(error, 0.9) > (0.2 if filled < 0.9 else 0.4):
        return None
    if filled < 0.9 and (np.quantile(error, 0.9) > 0.45 or (filled < 0.3 and error.mean() > 0.05)):
        return None
    # One wrong stamp or long outage says nothing against the grid of all other times.
    usual = np.sort(steps)[:-1] if len(steps) >= 20 else steps
    if len(usual) < 0.05 * usual.sum() and not clock.step.on_calendar:
        return None
    return clashes + int((error > 0.7).sum())


def _anchored(clock: Clock, column: _DistinctTimes) -> Clock:
    """The clock with the first grid point as its origin, spelled like the column."""
    local, parsed = clock.local_times(column.times)
    first = int(local.argmin())
    example = column.times[first]
    start = int(local[first])
    if clock.step.unit == "mo":
        # A reading just before midnight may belong to the first of the month, as the others do.
        days = np.rint(local / DAY).astype("datetime64[D]")
        on_first = days == days.astype("datetime64[M]")
        if on_first.mean() > 0.9 and on_first[first] and (local % DAY < 12 * HOUR).mean() > 0.1:
            start = max(start, int(days[first].astype(np.int64)) * DAY)
    elif not clock.continuous:
        start = _on_grid(local, start, DAY if clock.step.on_calendar else clock.step.size)
        if clock.step.unit == "d" and clock.step.size > 1:
            start += _usual_shift((local - start + DAY // 2) // DAY, clock.step.size) * DAY
    number = as_number(example)
    if number is not None:
        if start != local[first]:
            if clock.step.on_calendar:
                start -= int(zone_offsets(clock.zone, np.array([start]), local=True)[0])
            number = start * 1000 / NANOSECONDS[clock.epoch_unit]
        return replace(clock, origin=int(number) if number == int(number) else number)
    if isinstance(example, str) and (YEAR_MONTH.fullmatch(example) or YEAR_QUARTER.fullmatch(example)):
        return replace(clock, origin=example)
    text = to_datetime(start).isoformat()
    if clock.step.on_calendar:
        return replace(clock, origin=text.removesuffix("T00:00:00"))
    if clock.zone is not UTC:
        text = to_datetime(start).replace(tzinfo=UTC).astimezone(clock.zone).isoformat()
    elif parsed.forms[first] >= OFFSET:
        text += "Z"
    return replace(clock, origin=text)


def _on_grid(times: Ints, start: int, size: int) -> int:
    """The point nearest `start` of the grid that the times scatter around."""
    phases, counts = np.unique(times % size, return_counts=True)
    phase = int(phases[counts.argmax()])
    if counts.max() * 2 <= len(times):
        centre = np.angle(np.exp(2j * np.pi * phases / size) @ counts) / (2 * np.pi) * size
        grain = max(size // (24 if size % 24 == 0 else 20), 1)
        phase = round(float(centre) / grain) * grain
    return start + (phase - start + size // 2) % size - size // 2


def _usual_shift(days: Ints, size: int) -> int:
    """Days from the first reading to the weekday, or other day of the cycle, that most readings share."""
    shifts, counts = np.unique((days + size // 2) % size - size // 2, return_counts=True)
    return int(shifts[counts.argmax()])
