"""The dates of a table's rows, and the grid of periods that they lie on.

A date is held as a key: microseconds (in UTC if it has a zone), or the number of a period, year or step.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from streamfilter.errors import InputError
from streamfilter.text.durations import DAY, HOUR, SECOND, Period

if TYPE_CHECKING:
    from streamfilter.model.clock.clock import Clock

Ints = NDArray[np.int64]

NO_DATE = np.iinfo(np.int64).min
#: Larger whole numbers may be ids or codes such as 202452, whose differences count no periods.
LARGEST_STEP = 100_000
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:.*)?)?")
_OTHER_DATE = re.compile(r"\d\d?([/.-])\d\d?\1\d{4}|\d{4}/\d\d?/\d\d?")


class Kind(NamedTuple):
    """What keys count: "date", "duration", "period" (of the pandas frequency `detail`) or "step"."""

    name: str
    detail: Any = None  # of a date, its zone

    def goes_with(self, other: "Kind") -> bool:
        if self.name == other.name == "date":
            return (self.detail is None) == (other.detail is None)
        return self == other

    def to_index(self, keys: Ints) -> Any:
        """The keys as a pandas index."""
        import pandas as pd

        if self.name == "period":
            return pd.PeriodIndex.from_ordinals(keys, freq=self.detail)
        if self.name != "date":
            return pd.Index(keys.astype("m8[us]") if self.name == "duration" else keys)
        dates = pd.DatetimeIndex(keys.astype("M8[us]"))
        return dates if self.detail is None else dates.tz_localize("UTC").tz_convert(self.detail)


class Dates(NamedTuple):
    """A key for each row, and the pandas frequency that the index states, if it does."""

    kind: Kind
    keys: Ints
    freq: Any = None


def _micros(dates: Any) -> Ints:
    values = np.asarray(dates.tz_convert(None) if getattr(dates, "tz", None) else dates)
    keys: Ints = values.astype(f"{values.dtype.kind}8[us]").view(np.int64)
    return keys


def is_iso_date(value: Any) -> bool:
    return isinstance(value, str) and bool(_ISO_DATE.fullmatch(value))


def polars_dates(column: Any) -> Dates:
    values, zone = column.to_numpy(), getattr(column.dtype, "time_zone", None)
    return Dates(Kind("date", zone) if values.dtype.kind == "M" else Kind("duration"), _micros(values))


def _only_varying_level(index: Any) -> Any:
    """Of a MultiIndex, as in one group of a table by store and date. In a single row, the level of dates."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    found = [each for each in levels if (each.nunique() > 1 if len(index) > 1 else each.dtype.kind == "M")]
    return found[0] if len(found) == 1 else None


def _dates_in_other_order(index: Any) -> Dates:
    """Such as 31.12.2025. Where day and month could be either, no row has a date."""
    import pandas as pd

    texts, readings = index.astype(str).str.replace(r"[.-]", "/", regex=True), []
    for form in ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d"):
        with suppress(ValueError):
            readings.append(_micros(pd.to_datetime(texts, format=form)))
    clear = readings and all(np.array_equal(each, readings[0]) for each in readings)
    return Dates(Kind("date"), readings[0] if clear else np.full(len(index), NO_DATE))


def pandas_dates(index: Any) -> Dates | None:
    """None for an index that is no time. Whole numbers are one only under a name: else they count rows."""
    import pandas as pd

    if not len(index) or (index.nlevels > 1 and (index := _only_varying_level(index)) is None):
        return None
    if isinstance(index, pd.PeriodIndex):
        return Dates(Kind("period", index.freq), index.asi8, index.freq if len(index) == 1 else None)
    if isinstance(index, pd.TimedeltaIndex):
        return Dates(Kind("duration"), _micros(index))
    if index.dtype.kind in "iu" or (index.dtype.kind == "f" and not (index.to_series() % 1).any()):
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if index.name is None or not (ordered and index.is_unique) or index.hasnans:
            return None
        small = max(abs(index[0]), abs(index[-1])) < LARGEST_STEP
        return Dates(Kind("step"), index.to_numpy(np.int64)) if small else None
    if not isinstance(index, pd.DatetimeIndex):
        first = index[0]
        if isinstance(first, str) and _OTHER_DATE.match(first):
            return _dates_in_other_order(index)
        if not (is_iso_date(first) or hasattr(first, "toordinal")):
            return None
        try:
            zoned = pd.Timestamp(first).tz is not None
            index = pd.DatetimeIndex(pd.to_datetime(index.astype(object), format="ISO8601", utc=zoned))
        except (ValueError, TypeError):
            return None
    return Dates(Kind("date", index.tz), _micros(index), index.freq)


class Grid(Protocol):
    def steps(self, last: int, keys: Ints) -> Ints | None:
        """How many periods after the key `last` each of the sorted `keys` lies. None if some lie on none."""

    def keys(self, last: int, steps: Ints) -> Ints:
        """The inverse of `steps`."""


@dataclass(frozen=True)
class _Stride:
    size: int

    def steps(self, last: int, keys: Ints) -> Ints | None:
        steps, rest = np.divmod(keys - last, self.size)
        return None if rest.any() else steps

    def keys(self, last: int, steps: Ints) -> Ints:
        return last + steps * self.size


@dataclass(frozen=True)
class _Frequency:
    """One that pandas has a name for. It may know holidays or opening hours, which no clock does."""

    freq: Any
    kind: Kind

    def _range(self, **ends: Any) -> Ints:
        import pandas as pd

        return _micros(pd.date_range(freq=self.freq, **ends))

    def steps(self, last: int, keys: Ints) -> Ints | None:
        start, end = self.kind.to_index(np.array([min(last, keys[0]), max(last, keys[-1])]))
        points = self._range(start=start, end=end)
        if not np.isin(np.append(keys, last), points).all():
            return None
        return np.searchsorted(points, keys) - int(np.searchsorted(points, last))

    def keys(self, last: int, steps: Ints) -> Ints:
        date, back, ahead = (
            self.kind.to_index(np.array([last]))[0],
            -steps.min(initial=0),
            steps.max(initial=0),
        )
        before, after = self._range(end=date, periods=back + 1), self._range(start=date, periods=ahead + 1)
        keys: Ints = np.concatenate([before[:-1], after])[steps + back]
        return keys


def _written(keys: Ints, zoned: bool) -> list[str]:
    unit: Any = "us" if (keys % SECOND).any() else "s"
    texts: list[str] = np.datetime_as_string(
        keys.astype("M8[us]"), unit, "UTC" if zoned else "naive"
    ).tolist()
    return texts


@dataclass(frozen=True)
class _Clocked:
    clock: "Clock"
    zoned: bool

    def _ticks(self, keys: Ints) -> Ints | None:
        ticks, errors = self.clock.ticks(_written(keys, self.zoned))
        return None if errors else ticks

    def steps(self, last: int, keys: Ints) -> Ints | None:
        ticks = self._ticks(np.append(keys, last))
        return None if ticks is None else ticks[:-1] - ticks[-1]

    def keys(self, last: int, steps: Ints) -> Ints:
        tick = self.clock.ticks(_written(np.array([last]), self.zoned))[0][0]
        instants = replace(self.clock, period="continuous", origin=None)
        return instants.ticks([self.clock.label(tick + step) for step in steps.tolist()])[0]


def _known_zone(kind: Kind) -> str | None:
    from streamfilter.model.clock.times import find_zone

    with suppress(InputError):
        # dateutil shows a zone as the path of its file.
        find_zone(name := str(kind.detail).rpartition("zoneinfo/")[2].removesuffix("')"))
        return name
    return None


def zoned_clock(kind: Kind, grid: Grid | None, key: int) -> "Clock | None":
    """The clock in the dates' own zone, for a grid of a fixed duration that holds `key`."""
    from streamfilter.model.clock.clock import Clock

    if isinstance(grid, _Stride):
        size = grid.size
    elif isinstance(grid, _Clocked) and grid.clock.step.unit == "us":
        size = grid.clock.step.size
    else:
        return None
    if (zone := _known_zone(kind)) is None:
        return None
    return Clock(str(Period("us", size)), zone, origin=_written(np.array([key % size]), True)[0])


def _zone_name(kind: Kind, keys: Ints) -> str:
    """Days and months are those of the dates' zone. Shorter periods are the same in any."""
    if kind.detail is None or np.median(np.diff(keys)) < 20 * HOUR:
        return "UTC"
    if name := _known_zone(kind):
        return name
    first = kind.to_index(keys[:1])[0]
    return "UTC" if first.tzinfo is UTC else str(first.strftime("%z"))


def clock_grid(kind: Kind, keys: Ints) -> Grid | None:
    """The grid that `fit` would find for these sorted, distinct dates in a file."""
    from streamfilter.model.clock.inference import infer_clock  # Plain arrays need not load the clock.

    if len(keys) < 2:
        return None
    if kind.name in ("period", "step"):
        return _Stride(int(np.gcd.reduce(np.diff(keys))))
    zoned = kind.detail is not None
    try:
        clock = infer_clock(times := _written(keys, zoned), timezone=_zone_name(kind, keys))
    except InputError:
        return None
    if clock.step.unit == "mo":
        # Labels take the origin's day, and the first date may be a holiday's stand-in or 30 April.
        days = clock.local_times(times)[0].astype("M8[us]").astype("M8[D]")
        day, last = (days - days.astype("M8[M]")).astype(int), (days + 1).astype("M8[M]") == days + 1
        usual = np.flatnonzero((day == np.bincount(day).argmax()) & ~last)
        if len(usual) and last.mean() < 0.6:
            clock = replace(clock, origin=times[usual[0]])
    return _Clocked(clock, zoned)


def stated_grid(dates: Dates) -> Grid | None:
    if dates.freq is None:
        return None
    if dates.kind.name == "period":
        return _Stride(abs(dates.freq.n))
    freq = dates.freq if dates.freq.n > 0 else -dates.freq
    if not (dates.kind.detail is not None and freq.rule_code == "D"):
        with suppress(ValueError):
            return _Stride(freq.nanos // 1000) if freq.nanos % 1000 == 0 else None
    return _Frequency(freq, dates.kind)


def find_grid(kind: Kind, keys: Ints, pandas: bool) -> Grid | None:
    """As `clock_grid`, but quick where no date is skipped. Only the dates of `pandas` may need it."""
    gaps = np.diff(keys)
    longest = DAY if kind.name == "date" and kind.detail is not None else 28 * DAY
    if len(gaps) and not np.ptp(gaps) and (gaps[0] < longest or kind.name != "date"):
        return _Stride(int(gaps[0]))
    if pandas and kind.name == "date" and len(keys) > 2:
        import pandas as pd

        freq = pd.DatetimeIndex(kind.to_index(keys), freq="infer").freq
        # It takes 15 July, August and September for 31 days.
        if freq is not None and (freq.rule_code != "D" or freq.n == 1):
            return _Frequency(freq, kind)
        if np.median(gaps) > 12 * DAY and gaps.min() < 17 * DAY:
            for twice_monthly in (pd.offsets.SemiMonthBegin(), pd.offsets.SemiMonthEnd()):
                if (grid := _Frequency(twice_monthly, kind)).steps(int(keys[0]), keys) is not None:
                    return grid
    return clock_grid(kind, keys)
