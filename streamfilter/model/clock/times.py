"""Times as messages spell them, read into microseconds. Nothing here knows the grid."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from streamfilter.errors import InputError
from streamfilter.text import AmbiguousError, UnreadableError, quoted
from streamfilter.text.dates import read_date
from streamfilter.text.durations import DAY, MINUTE, SECOND, Period
from streamfilter.text.numbers import read_time_number

Ints = NDArray[np.int64]
Times = Sequence[object] | NDArray[Any]

EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = EPOCH.replace(tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
EARLIEST = (datetime(1, 1, 1) - EPOCH) // MICROSECOND
LATEST = (datetime(9999, 12, 31, 23, 59, 59) - EPOCH) // MICROSECOND
MAX_STEP = 2**61

# How a time was written: as a local date and time, as a date alone, with a UTC offset, or as an instant.
LOCAL, DATE, OFFSET, INSTANT = range(4)

YEAR_MONTH = re.compile(r"([0-9]{4})[-M]([0-9]{1,2})")
YEAR_QUARTER = re.compile(r"([0-9]{4})[- ]?[Qq]([1-4])")
_PLAIN_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?)((?<=.{16})(Z|[+-]\d\d:\d\d))?"
)
_FIXED_ZONE = re.compile(r"(?:UTC)?([+-])([01]?[0-9])(?::?([0-5][0-9]))?")
# Clocks change on a quarter hour, so one look-up serves all times within it.
_ZONE_STEP = 15 * MINUTE


@dataclass
class ParsedTimes:
    """A batch of times. `micros` counts from 1970 on the clock that each was written in."""

    micros: Ints
    forms: Ints
    offsets: Ints
    errors: dict[int, str] = field(default_factory=dict)


def find_zone(name: object) -> tzinfo:
    if isinstance(name, str):
        if name.upper() in ("UTC", "Z"):
            return UTC
        if match := _FIXED_ZONE.fullmatch(name):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(offset if match[1] == "+" else -offset)
        try:
            # The machine's own zone would give other results on the next machine.
            if name != "localtime":
                return ZoneInfo(name)
        except (KeyError, ValueError, OSError, TypeError, ImportError, RecursionError):
            pass
    raise InputError(f"unknown timezone {quoted(name)}; use a name such as Europe/Berlin or America/New_York")


def standard_offset(zone: tzinfo) -> int:
    """The zone's offset from UTC without summer time."""
    winter, zero = datetime(2020, 1, 1), 0 * MICROSECOND
    return ((zone.utcoffset(winter) or zero) - (zone.dst(winter) or zero)) // MICROSECOND


def to_datetime(micros: int) -> datetime:
    return EPOCH + MICROSECOND * min(max(micros, EARLIEST), LATEST)


def zone_offsets(zone: tzinfo, micros: Ints, *, local: bool, fold: int = 0) -> Ints:
    """The zone's offset from UTC at local times (`fold` = 1: their second passing), or at instants."""
    if isinstance(zone, timezone):
        return np.full(len(micros), zone.utcoffset(None) // MICROSECOND)
    inside = np.clip(micros, EARLIEST + 2 * DAY, LATEST - 2 * DAY)
    steps, places = np.unique(inside // _ZONE_STEP, return_inverse=True)
    moments = (steps * _ZONE_STEP).astype("datetime64[us]").tolist()
    if local:
        offsets = [zone.utcoffset(moment.replace(fold=1) if fold else moment) for moment in moments]
    else:
        offsets = [zone.fromutc(moment.replace(tzinfo=zone)).utcoffset() for moment in moments]
    return np.array([offset // MICROSECOND if offset else 0 for offset in offsets], np.int64)[places]


def as_number(value: object) -> int | float | None:
    """A number, also when it was sent as a string."""
    if isinstance(value, str):
        try:
            return read_time_number(value.strip())
        except UnreadableError:
            return None
    if isinstance(value, bool | np.timedelta64):
        return None
    if isinstance(value, int | np.integer):
        return int(value)
    return float(value) if isinstance(value, float | np.floating) else None


def number_array(times: Times) -> NDArray[Any] | None:
    """The batch as one array if it holds only ints or only floats, so that none is rounded."""
    if isinstance(times, np.ndarray) and times.dtype in (np.int64, np.float64):
        return times
    types = set(map(type, times))
    try:
        if types <= {int}:
            return np.array(times, np.int64)
    except OverflowError:
        return None
    return np.array(times, np.float64) if types == {float} else None


def read_steps(times: Times) -> tuple[Ints, dict[int, str]]:
    numbers = number_array(times)
    if numbers is not None:
        usable = (numbers > -MAX_STEP) & (numbers < MAX_STEP)
        if usable.all() and (numbers.dtype == np.int64 or (numbers == np.rint(numbers)).all()):
            return numbers.astype(np.int64), {}
    steps, errors = np.zeros(len(times), np.int64), {}
    for position, time in enumerate(times):
        number = as_number(time)
        if number is not None and -MAX_STEP < number < MAX_STEP and number == int(number):
            steps[position] = int(number)
        else:
            errors[position] = (
                f"time {quoted(time)} is not a whole step number; "
                'for dates and clock times give the model a period, such as period = "1d"'
            )
    return steps, errors


def calendar_number(number: float, period: Period) -> date | None:
    """The date meant by 20240131 or, where steps are months or years, by 202401, 2024 or 2024.25."""
    try:
        if period.unit == "mo" and 1 <= number < 10_000:
            # Decimal years mark a month's start, often rounded down, or its middle.
            year, month = divmod(int(number * 12 + 0.1), 12)
            return date(year, month + 1, 1)
        if number != int(number):
            return None
        whole = int(number)
        if period.unit == "mo" and 100_001 <= whole <= 299_912:
            return date(whole // 100, whole % 100, 1)
        if 10_000_101 <= whole <= 29_991_231 and whole % 3600:
            return date(whole // 10_000, whole // 100 % 100, whole % 100)
    except (ValueError, OverflowError):
        pass
    return None


def likely_unit(number: float) -> str | None:
    """The epoch unit in which a number falls between 1973 and 2286."""
    return next((unit for unit, size in NANOSECONDS.items() if 1e17 <= abs(number) * size < 1e19), None)


def epoch_seconds(time: object) -> float:
    """A time's place among others, where no model says what its unit and zone are. Steps stay as they are.

    Raises ValueError, OverflowError or TypeError for what no model could read.
    """
    number = as_number(time)
    if number is None:
        micros, _, offset = _read_date(time)
        return (micros - offset) / SECOND
    if not math.isfinite(number):
        raise ValueError(number)
    return number / (10**9 // NANOSECONDS[likely_unit(number) or "s"])


@dataclass(frozen=True)
class TimeReader:
    """`from_zero`: numbers count from a start of their own, so 1970 is no sign of a wrong unit."""

    period: Period
    epoch_unit: str
    from_zero: bool = False

    def read(self, times: Times) -> ParsedTimes:
        count = len(times)
        parsed = ParsedTimes(np.zeros(count, np.int64), np.full(count, INSTANT), np.zeros(count, np.int64))
        numbers = number_array(times)
        if numbers is not None:
            self._read_numbers(numbers, np.arange(count), parsed)
        elif set(map(type, times)) == {str}:
            self._read_strings(times, parsed)
        else:
            self._read_each(times, parsed)
        return parsed

    def _read_strings(self, times: Times, parsed: ParsedTimes) -> None:
        # The series of a fleet share their times, so each spelling is read once.
        distinct = {time: place for place, time in enumerate(dict.fromkeys(times))}
        if len(distinct) == len(times):
            if not _read_alike(times, parsed):
                self._read_each(times, parsed)
            return
        once = self.read(list(distinct))
        places = np.fromiter(map(distinct.__getitem__, times), np.int64, len(times))
        parsed.micros, parsed.forms = once.micros[places], once.forms[places]
        parsed.offsets = once.offsets[places]
        if once.errors:
            failed = np.flatnonzero(np.isin(places, list(once.errors))).tolist()
            parsed.errors = {position: once.errors[int(places[position])] for position in failed}

    def _read_each(self, times: Times, parsed: ParsedTimes) -> None:
        positions, parts = [], []
        numbers: dict[type, dict[int, float]] = {int: {}, float: {}}
        for position, time in enumerate(times):
            dashed = isinstance(time, str) and time[4:5] == "-" and time[7:8] == "-"
            number = None if dashed else as_number(time)
            if number is not None:
                if isinstance(number, int) and abs(number) >= 2**63:
                    number = float(max(min(number, 10**300), -(10**300)))
                numbers[type(number)][position] = number
                continue
            try:
                parts.append(_read_date(time))
                positions.append(position)
            except (ValueError, OverflowError, TypeError) as error:
                cause = f": it {error.cause}" if isinstance(error, AmbiguousError) else ""
                parsed.errors[position] = (
                    f"cannot read time {quoted(time)}{cause}; write ISO 8601, such as 2026-03-01 or "
                    "2026-03-01T14:30:00Z, or an epoch number"
                )
        if parts:
            columns = np.array(parts, np.int64).T
            parsed.micros[positions], parsed.forms[positions], parsed.offsets[positions] = columns
        for kind, found in numbers.items():
            if found:
                values = np.array(list(found.values()), np.int64 if kind is int else np.float64)
                self._read_numbers(values, np.array(list(found)), parsed)

    def _read_numbers(self, numbers: NDArray[Any], positions: Ints, parsed: ParsedTimes) -> None:
        size = NANOSECONDS[self.epoch_unit]
        with np.errstate(over="ignore", invalid="ignore"):
            seconds = numbers * (size / 1e9)
            # Past the year 5138, a number is far likelier a recent time in a smaller unit.
            usable = (seconds >= EARLIEST / SECOND) & (seconds < 1e11)
            if not self.from_zero and self.epoch_unit != "s":
                for larger in NANOSECONDS.values():
                    if larger > size:
                        usable &= (numbers < 1e18 / larger) | (numbers > 4.1e18 / larger)
        kept = np.where(usable, numbers, 0)
        if kept.dtype == np.float64:
            parsed.micros[positions] = np.rint(kept * (size / 1000))
        else:
            parsed.micros[positions] = kept * (size // 1000) if size > 1 else (kept + 500) // 1000
        for place in np.flatnonzero(~usable).tolist():
            parsed.errors[int(positions[place])] = self._wrong_number(numbers[place].item())
        if self.period.on_calendar and not self.from_zero:
            for place in np.flatnonzero((numbers >= 1) & (numbers < 3e7)).tolist():
                if day := calendar_number(numbers[place].item(), self.period):
                    position = positions[place]
                    parsed.micros[position], parsed.forms[position], _ = _read_date(day)

    def _wrong_number(self, number: float) -> str:
        unit = likely_unit(number)
        if unit is None or unit == self.epoch_unit:
            return (
                f"time {number} is not a date in epoch {UNIT_NAMES[self.epoch_unit]}; check the time column"
            )
        return (
            f"time {number} looks like epoch {UNIT_NAMES[unit]}, but the model reads "
            f'{UNIT_NAMES[self.epoch_unit]}; set epoch_unit = "{unit}"'
        )


def _read_alike(times: Times, parsed: ParsedTimes) -> bool:
    """Let NumPy parse ISO strings that differ only in the digits of their date and time, if these do."""
    first = str(times[0])
    match = _PLAIN_ISO.fullmatch(first)
    if len(times) < 16 or not match or set(map(len, times)) != {len(first)}:  # type: ignore[arg-type]
        return False
    end = match.end(1)
    try:
        characters = np.frombuffer("".join(times).encode("ascii"), np.uint8).reshape(len(times), -1)  # type: ignore[arg-type]
        digits = (characters - np.uint8(ord("0")) < 10) & (np.arange(len(first)) < end)
        if not ((characters == characters[0]) | (digits & digits[0])).all():
            return False
        micros = characters[:, :end].copy().view(f"S{end}")[:, 0].astype("datetime64[us]").astype(np.int64)
        _, form, offset = _read_date(first)
    except ValueError:
        return False
    if micros.min() < EARLIEST:
        return False
    parsed.micros[:], parsed.forms[:], parsed.offsets[:] = micros, form, offset
    return True


def _read_date(time: object) -> tuple[int, int, int]:
    """Microseconds, form and UTC offset of anything but a number."""
    if isinstance(time, str):
        time.encode()  # Python takes even half a surrogate pair for the T, and no result could repeat that.
        try:
            moment = datetime.fromisoformat(time)
        except ValueError:
            return _read_date(read_date(time))
        if len(time) <= 10:
            return (moment - EPOCH) // MICROSECOND, DATE, 0
    elif isinstance(time, datetime):
        moment = time
    elif isinstance(time, date):
        return (time - EPOCH.date()).days * DAY, DATE, 0
    elif isinstance(time, np.datetime64):
        coarse = np.datetime_data(time.dtype)[0] in "YMWD"
        return _read_date(time.astype("datetime64[D]" if coarse else "datetime64[us]").item())
    elif hasattr(time, "to_unix_nano"):  # A msgpack timestamp.
        micros = (time.to_unix_nano() + 500) // 1000
        if not EARLIEST <= micros <= LATEST:
            raise OverflowError
        return micros, INSTANT, 0
    else:
        raise TypeError
    offset = moment.utcoffset()
    if offset is None:
        return int((moment - EPOCH) // MICROSECOND), LOCAL, 0
    shift = offset // MICROSECOND if offset else 0
    return int((moment - _EPOCH_UTC) // MICROSECOND) + shift, OFFSET, shift
