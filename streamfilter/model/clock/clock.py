"""A model's clock.

A tick is the step number, the index on the grid of a period, or microseconds under "continuous".
Ticks count from 1970 whatever the origin, which only says where in its period a reading falls.
So a stored state stays valid when a refit on later data brings a later origin.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfilter.errors import InputError
from streamfilter.model.clock.month_days import days_of_ticks, nearest_ticks
from streamfilter.model.clock.times import (
    DATE,
    EARLIEST,
    INSTANT,
    LATEST,
    MICROSECOND,
    NANOSECONDS,
    OFFSET,
    UNIT_NAMES,
    YEAR_MONTH,
    YEAR_QUARTER,
    Ints,
    ParsedTimes,
    TimeReader,
    Times,
    calendar_number,
    find_zone,
    read_steps,
    standard_offset,
    to_datetime,
    zone_offsets,
)
from streamfilter.text import quoted, suggestion
from streamfilter.text.durations import DAY, HOUR, SECOND, YEAR, Period, parse_period

Span = TypeVar("Span", int, Ints)

# Days count from Thursday, 1 January 1970; weeks from the Monday before.
_SINCE_MONDAY = 3


class Ticks(NamedTuple):
    """A batch of times on a clock's grid.

    Attributes:
        ticks: (n,) whole numbers; 0 where there is an error.
        errors: By position, why a time cannot be used.
        later: By position, the second tick of a local time that a clock change repeats.
    """

    ticks: Ints
    errors: dict[int, str]
    later: dict[int, int]


@dataclass(frozen=True)
class Clock:
    """Turns times into ticks, the whole numbers that the filter counts in, and back.

    Args:
        period: A step such as "15min", "1d", "1mo" or "1mo@1,15"; "continuous" for uneven times; None for
            step numbers.
        timezone: The zone of calendar days, and of times that have no offset.
        epoch_unit: The unit of times that are numbers: "s", "ms", "us" or "ns".
        origin: Any one time on the grid. Labels are spelled as it is.

    Raises:
        InputError: A setting cannot be read.

    Example:
        >>> clock = Clock("1d")
        >>> ticks, errors = clock.ticks(["2026-03-30", "31 Mar 2026"])
        >>> clock.label(ticks[1] + 1)
        '2026-04-01'
    """

    period: str | None = None
    timezone: str = "UTC"
    epoch_unit: str = "s"
    origin: str | int | float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            object.__setattr__(self, "period", str(parse_period(self.period)))
        if not isinstance(self.epoch_unit, str) or self.epoch_unit not in NANOSECONDS:
            cure = suggestion(str(self.epoch_unit), NANOSECONDS)
            raise InputError(f"unknown epoch_unit {quoted(self.epoch_unit)}; {cure}")
        if self.zone is UTC:
            object.__setattr__(self, "timezone", "UTC")
        if hasattr(self.origin, "isoformat"):
            object.__setattr__(self, "origin", self.origin.isoformat())  # type: ignore[union-attr]
        if self.origin is not None and self.period is None:
            raise InputError("origin places the grid of a period; set period too, or leave origin out")
        _ = self._start

    @cached_property
    def step(self) -> Period:
        """The period as a unit and a size. Two clocks with the same step count the same ticks."""
        return parse_period(self.period)

    @cached_property
    def zone(self) -> tzinfo:
        """The zone that `timezone` names."""
        return find_zone(self.timezone)

    @property
    def continuous(self) -> bool:
        """Whether times lie on no grid, so that ticks are microseconds."""
        return self.period == "continuous"

    @cached_property
    def identity(self) -> tuple[str | int, ...]:
        """What decides the tick of a time. Origins on the same grid give the same identity."""
        if self.period is None:
            return ()
        return (self.period, self.timezone, self.epoch_unit, int(self._reader.from_zero), *self._phase)

    @property
    def grid_offset(self) -> int:
        """Under a period of fixed duration, the microseconds from the start of 1970 to tick 0."""
        return self._phase[0]

    def read(self, times: Times) -> Ticks:
        """Put a batch of times on the grid, each on its own.

        Args:
            times: (n,) numbers, dates, or either as text.

        Returns:
            The (n,) ticks, and by position the errors and the second ticks of repeated local times.
        """
        if self.period is None:
            return Ticks(*read_steps(times), {})
        return self._place(self._reader.read(times))

    def ticks(self, times: Times) -> tuple[Ints, dict[int, str]]:
        """What `read` gives for `times`, without the second passings of repeated local times."""
        return self.read(times)[:2]

    def series_ticks(self, times: Times) -> tuple[Ints, dict[int, str]]:
        """`ticks` for the `times` of one series, whose order tells the passings of a repeated hour apart."""
        ticks, errors, later = self.read(times)
        if later:
            resolve_repeated_hours(ticks, later)
        return ticks, errors

    def ticks_of_timestamps(self, milliseconds: ArrayLike) -> Ints:
        """Ticks of (n,) record timestamps in `milliseconds`. Under business days, a weekend is its Friday."""
        micros = np.clip(np.asarray(milliseconds, np.int64), EARLIEST // 1000, LATEST // 1000) * 1000
        parsed = ParsedTimes(micros, np.full(len(micros), INSTANT), np.zeros_like(micros))
        if self.step.on_calendar:
            return self._calendar_ticks(self._local(parsed), parsed.forms)[0]
        return self._fixed_ticks(micros)

    def elapsed(self, ticks: Span) -> Any:
        """A difference of `ticks` in the model's unit of time: seconds under "continuous", else periods."""
        return ticks / SECOND if self.continuous else ticks

    def span(self, ticks: int) -> tuple[float, float]:
        """About how far apart times lie that differ by `ticks`: in seconds, and written as numbers."""
        if self.period is None:
            return ticks, ticks
        micros = ticks * self.step.length
        return micros / SECOND, micros * 1000 / NANOSECONDS[self.epoch_unit]

    def label(self, tick: int) -> int | float | str:
        """The time of a `tick`, spelled as `origin` is: a number, or ISO 8601."""
        tick = int(tick)
        if self.period is None:
            return tick
        if self.step.on_calendar:
            return self._calendar_label(self.grid_point(tick))
        micros = tick if self.continuous else tick * self.step.size + self._phase[0]
        if isinstance(self.origin, int | float):
            return self.epoch_number(micros)
        moment = to_datetime(micros + int(zone_offsets(self.zone, np.array([micros]), local=False)[0]))
        if self.zone is UTC:
            naive = self._start is not None and self._start.forms[0] != OFFSET
            return moment.isoformat() + ("" if naive else "Z")
        first = moment.replace(tzinfo=self.zone)
        is_first = moment - to_datetime(micros) == first.utcoffset()
        return first.replace(fold=0 if is_first else 1).isoformat()

    def describe(self) -> str:
        """One sentence on how times are read, with the settings that say so."""
        if self.period is None:
            return "Times are step numbers."
        spacing = "are uneven" if self.continuous else f"are {self.step.in_words()} apart"
        settings = [f'period = "{self.period}"']
        words = f"Times {spacing}"
        if isinstance(self.origin, int | float) and self._origin_as_date is None:
            since = "" if self._reader.from_zero else " since 1970"
            words += f", in {UNIT_NAMES[self.epoch_unit]}{since}"
            settings.append(f'epoch_unit = "{self.epoch_unit}"')
        if self.origin is not None:
            words += f", from {self.origin}"
        if self.zone is not UTC:
            settings.append(f'timezone = "{self.timezone}"')
        return f"{words} ({', '.join(settings)})."

    def local_times(self, times: Times) -> tuple[Ints, ParsedTimes]:
        """Read (n,) `times` without putting them on the grid.

        Returns:
            (n,) microseconds, by the wall clock for days and months and else in UTC; and the times as parsed.
        """
        parsed = self._reader.read(times)
        return (self._local(parsed) if self.step.on_calendar else self._instants(parsed)), parsed

    @cached_property
    def _origin_as_date(self) -> object:
        if isinstance(self.origin, int | float) and self.step.on_calendar:
            return calendar_number(self.origin, self.step)
        return None

    @cached_property
    def _reader(self) -> TimeReader:
        from_zero = (
            isinstance(self.origin, int | float)
            and self._origin_as_date is None
            and abs(self.origin) * NANOSECONDS[self.epoch_unit] < 1e17
        )
        return TimeReader(self.step, self.epoch_unit, from_zero)

    @cached_property
    def _start(self) -> ParsedTimes | None:
        if self.origin is None:
            return None
        start = self._reader.read([self.origin])
        if start.errors:
            raise InputError(f"origin: {start.errors[0]}")
        return start

    @cached_property
    def _phase(self) -> tuple[int, ...]:
        """Where the grid lies within a period.

        For durations, microseconds. For days, the time of day and the day (-1: any).
        For months, the shift that keeps jitter around the turn of a month on the right side.
        """
        size = self.step.size
        if self.continuous:
            return ()
        if not self.step.on_calendar:
            if self._start is None:
                start = -standard_offset(self.zone)
            else:
                start = int(self._instants(self._start)[0])
            return ((start + (size - 1) // 2) % size - (size - 1) // 2,)
        if self._start is None:
            return (0,) if self.step.unit == "mo" else (0, -1 if size > 1 else 0)
        day, time_of_day = divmod(int(self._local(self._start)[0]), DAY)
        if self.step.unit == "mo":
            if to_datetime(day * DAY).day == 1:
                return (15 * HOUR,)
            ends_at_midnight = to_datetime((day + 1) * DAY).day == 1 and time_of_day >= 12 * HOUR
            return (-12 * HOUR if ends_at_midnight else 0,)
        return time_of_day, self._day_index(np.array([day]))[0].item() % size

    def _instants(self, parsed: ParsedTimes, fold: int = 0) -> Ints:
        instants = parsed.micros - parsed.offsets
        if self.zone is not UTC and (naive := parsed.forms <= DATE).any():
            instants[naive] -= zone_offsets(self.zone, instants[naive], local=True, fold=fold)
        return instants

    def _local(self, parsed: ParsedTimes) -> Ints:
        """Without a timezone, a time's date is the one it was written with."""
        local = parsed.micros.copy()
        if self.zone is not UTC and (absolute := parsed.forms >= OFFSET).any():
            instants = (parsed.micros - parsed.offsets)[absolute]
            local[absolute] = instants + zone_offsets(self.zone, instants, local=False)
        return local

    def _place(self, parsed: ParsedTimes) -> Ticks:
        errors, later = parsed.errors, {}
        if self.step.on_calendar:
            local = self._local(parsed)
            ticks, weekend = self._calendar_ticks(local, parsed.forms)
            for position in weekend.tolist():
                errors.setdefault(
                    position,
                    f"{to_datetime(int(local[position])).date()} is on a weekend, but the model counts "
                    'business days; leave the row out or use period = "1d"',
                )
        else:
            ticks = self._fixed_ticks(self._instants(parsed))
            if self.zone is not UTC and self.step.length <= HOUR:
                second = self._fixed_ticks(self._instants(parsed, fold=1))
                later = {place: int(second[place]) for place in np.flatnonzero(second > ticks).tolist()}
        if errors:
            ticks[list(errors)] = 0
        return Ticks(ticks, errors, later)

    def _fixed_ticks(self, instants: Ints) -> Ints:
        if self.period is None or self.continuous:
            return instants
        return _nearest(instants - self._phase[0], self.step.size)

    def _calendar_ticks(self, local: Ints, forms: Ints) -> tuple[Ints, NDArray[np.intp]]:
        """Ticks, and the positions that fall on a weekend where only business days count."""
        weekend = np.empty(0, np.intp)
        if self.step.unit == "mo":
            shifted = np.where(forms == DATE, local, local + self._phase[0])
            months = shifted.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
            return (months + 1970 * 12) // self.step.size, weekend
        time_of_day, first = self._phase
        if first < 0 or (self.step.unit == "b" and self._start is None):
            # With no origin a reading belongs to its own date, give or take an hour's jitter at midnight.
            days = (local + HOUR) // DAY
        else:
            days = np.where(forms == DATE, local // DAY, _nearest(local - time_of_day, DAY))
        if self.step.days:
            return nearest_ticks(days, self.step.days), weekend
        if self.step.unit == "b":
            weekend = np.flatnonzero((days + _SINCE_MONDAY) % 7 >= 5)
        index = self._day_index(days)
        return (index // self.step.size if first < 0 else _nearest(index - first, self.step.size)), weekend

    def _day_index(self, days: Ints) -> Ints:
        if self.step.unit != "b":
            return days + _SINCE_MONDAY
        weeks, weekday = np.divmod(days + _SINCE_MONDAY, 7)
        index: Ints = 5 * weeks + np.minimum(weekday, 4)
        return index

    def grid_point(self, tick: int) -> datetime:
        """The local time of a `tick`, under a period of days or months."""
        size = self.step.size
        if self.step.days:
            return to_datetime(int(days_of_ticks(np.array([tick]), self.step.days)[0]) * DAY + self._phase[0])
        if self.step.unit != "mo":
            index = tick * size + max(self._phase[1], 0)
            if self.step.unit == "b":
                index = index // 5 * 7 + index % 5
            return to_datetime((index - _SINCE_MONDAY) * DAY + self._phase[0])
        local = 0 if self._start is None else int(self._local(self._start)[0])
        start = to_datetime(local)
        offset = 0 if self._start is None else (start.year * 12 + start.month - 1) % size
        month = np.datetime64(min(max(tick * size + offset, 12), 119_999) - 1970 * 12, "M")
        first, following = np.array([month, month + 1]).astype("datetime64[D]").astype(np.int64).tolist()
        at_month_end = to_datetime(local + DAY).day == 1
        day = following - 1 if at_month_end else min(first + start.day - 1, following - 1)
        return to_datetime(day * DAY + local % DAY)

    def _calendar_label(self, point: datetime) -> int | float | str:
        origin = self.origin
        if isinstance(origin, int | float):
            if self._origin_as_date is None:
                aware = point.replace(tzinfo=self.zone) - datetime.fromtimestamp(0, UTC)
                return self.epoch_number(aware // MICROSECOND)
            if origin < 10_000:
                return point.year if point.month == 1 else round(point.year + (point.month - 1) / 12, 4)
            month = point.year * 100 + point.month
            return month if origin < 1_000_000 else month * 100 + point.day
        if origin is not None and self.step.unit == "mo":
            if YEAR_MONTH.fullmatch(origin):
                return point.isoformat()[:7]
            if YEAR_QUARTER.fullmatch(origin) and self.step.size % 3 == 0:
                return f"{point.year:04}-Q{(point.month + 2) // 3}"
        return point.isoformat().removesuffix("T00:00:00")

    def epoch_number(self, micros: int) -> int | float:
        """`micros` since 1970, in the `epoch_unit`."""
        whole, rest = divmod(micros * 1000, NANOSECONDS[self.epoch_unit])
        return micros * 1000 / NANOSECONDS[self.epoch_unit] if rest else whole

    @cached_property
    def default_gap_limit(self) -> int:
        """In ticks: longer than any outage is likely to be, shorter than most mistyped years."""
        if self.period is None:
            return 1_000_000
        return max((10 if self.step.on_calendar else 1) * YEAR // self.step.length + 1, 100)


def resolve_repeated_hours(ticks: Ints, later: dict[int, int]) -> None:
    """Move the rows of one series that are in the second passing of a repeated hour to their later tick."""
    order = np.sign(np.diff(ticks)).sum()
    newest: dict[int, int] = {}
    taken: set[int] = set()
    for position in sorted(later, reverse=bool(order < 0)):
        first, second = int(ticks[position]), later[position]
        # The repeats of different years lie thousands of hours apart.
        change = next((seen for seen in newest if abs(seen - first) <= 24 * (second - first)), first)
        passed = first <= newest.get(change, first - 1)
        tick = second if passed and (second not in taken or first in taken) else first
        newest[change] = max(tick, newest.get(change, tick))
        taken.add(tick)
        ticks[position] = tick


def _nearest(values: Ints, size: int) -> Ints:
    """Halves round down, so that noon stays on its date."""
    return (values + (size - 1) // 2) // size
