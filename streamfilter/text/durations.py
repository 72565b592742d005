"""Durations such as 15min or 1mo: as a model's period, a count of its periods, or an option's seconds."""

import math
import re
from fractions import Fraction
from itertools import pairwise
from typing import Literal, NamedTuple

from streamfilter.errors import InputError
from streamfilter.text import quoted

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
MONTH = 2_629_746 * SECOND  # The mean of the Gregorian calendar.
YEAR = 12 * MONTH

Unit = Literal["step", "continuous", "us", "d", "b", "mo", "md"]

#: Among days of the month, this stands for the last.
LAST_DAY = 31
#: Days of the month lie so far apart, which keeps them distinct in February.
CLOSEST_DAYS = 5

# Each unit's symbol, its name, and other spellings.
_SPELLINGS: tuple[tuple[str, Unit, int], ...] = (
    ("us microsecond µs microseconds", "us", 1),
    ("ms millisecond milliseconds", "us", 1000),
    ("s second sec secs seconds", "us", SECOND),
    ("min minute mins minutes", "us", MINUTE),
    ("h hour hr hrs hours hourly", "us", HOUR),
    ("d day days daily", "d", 1),
    ("w week wk weeks weekly", "d", 7),
    ("b businessday bd businessdays", "b", 1),
    ("mo month mon months monthly", "mo", 1),
    ("q quarter quarters quarterly", "mo", 3),
    ("y year yr years yearly annual", "mo", 12),
)
_UNITS = {name: (unit, size) for names, unit, size in _SPELLINGS for name in names.split()}
_LENGTHS = {"step": 1, "continuous": 1, "us": 1, "d": DAY, "b": DAY * 7 // 5, "mo": MONTH}
_FORM = re.compile(r"(\d{1,15}(?:\.\d{1,99})?)?([a-zµ]*)")


class Period(NamedTuple):
    """One step: a fixed duration, or a count of calendar days, business days or months.

    Under the unit "md", a step leads to the next of the `days` of each month.
    """

    unit: Unit
    size: int = 1
    days: tuple[int, ...] = ()

    @property
    def length(self) -> int:
        """Microseconds in one tick, on average."""
        return MONTH // len(self.days) if self.days else self.size * _LENGTHS[self.unit]

    @property
    def on_calendar(self) -> bool:
        """Whether steps follow the wall clock, so that a day may last 23 or 25 hours."""
        return self.unit in ("d", "b", "mo", "md")

    def in_words(self) -> str:
        if self.days:
            return "half a month" if len(self.days) == 2 else f"1/{len(self.days)} of a month"
        count, names = self._in_largest_unit()
        return f"{count} {names[1].replace('sday', 's day')}{'' if count == 1 else 's'}"

    def __str__(self) -> str:
        if self.unit in ("step", "continuous"):
            return self.unit
        if self.days:
            return "1mo@" + ",".join("last" if day == LAST_DAY else str(day) for day in self.days)
        count, names = self._in_largest_unit()
        return f"{count}{names[0]}"

    def _in_largest_unit(self) -> tuple[int, list[str]]:
        return next(
            (self.size // size, names.split())
            for names, unit, size in reversed(_SPELLINGS)
            if unit == self.unit and self.size % size == 0
        )


def _count_and_name(text: object) -> tuple[str, str]:
    """Each is empty if it is left out; both are if the text is no duration."""
    match = _FORM.fullmatch("".join(text.lower().split())) if isinstance(text, str) else None
    return (match[1] or "", match[2]) if match else ("", "")


def parse_seconds(text: str) -> float:
    """The length of a duration. A bare number is seconds, `m` is minutes, and a month has its mean length."""
    count, name = _count_and_name(text)
    if count and "M" not in text:  # 1M is a month to many programs
        name = {"": "s", "m": "min"}.get(name, name)
    if name not in _UNITS or _UNITS[name][0] == "b" or not float(count or 1):
        raise InputError(f"{quoted(text)} is no duration: write it as 30s, 15min, 12h or 7d")
    return float(Fraction(count or 1) * Period(*_UNITS[name]).length / SECOND)


def are_days_apart(days: tuple[int, ...]) -> bool:
    """Whether these rising days of the month can make a grid."""
    return all(later - day >= CLOSEST_DAYS for day, later in pairwise([*days, days[0] + LAST_DAY]))


def _days_of_month(text: str) -> Period:
    month, _, listed = "".join(text.lower().split()).partition("@")
    names = listed.replace("last", str(LAST_DAY)).split(",")
    days = tuple(sorted(int(name) if re.fullmatch("[0-9]{1,2}", name) else 0 for name in names))
    if (
        month != "1mo"
        or len(days) < 2
        or not (days[0] >= 1 and days[-1] <= LAST_DAY and are_days_apart(days))
    ):
        raise InputError(
            f"cannot read period {quoted(text)}; write two or more days of the month, "
            f"at least {CLOSEST_DAYS} apart, as in 1mo@1,15 or 1mo@15,last"
        )
    return Period("md", days=days)


def parse_period(text: object) -> Period:
    """A model's period. Months are as likely as minutes here, so a unit is needed and `m` is not one."""
    if text is None:
        return Period("step")
    if isinstance(text, str) and "@" in text:
        return _days_of_month(text)
    written, name = _count_and_name(text)
    if name == "continuous" and not written:
        return Period("continuous")
    if name == "m":
        many = written or 1
        raise InputError(f"period {text!r} is ambiguous; write {many}min for minutes or {many}mo for months")
    if name not in _UNITS:
        raise InputError(
            f"cannot read period {quoted(text)}; write one like 10ms, 15min, 1h, 1d, 1b (business day), "
            '1w, 1mo@1,15 (twice a month), 1mo, 1q or 1y, or "continuous"'
        )
    unit, size = _UNITS[name]
    count = Fraction(written or 1) * size
    if count < 1 or count.denominator != 1:
        raise InputError(f"period {text!r} is not a positive whole number of its unit; use a smaller unit")
    period = Period(unit, int(count))
    if period.length > 1000 * YEAR:
        raise InputError(f"period {text!r} is longer than 1000 years; use step numbers")
    return period


def is_duration(value: object) -> bool:
    """Whether it is a text with a unit of time, such as 4h."""
    count, name = _count_and_name(value)
    return (name in _UNITS or name == "m") and float(count or 1) > 0


def periods_in(text: str, step: Period, what: str) -> Fraction:
    """How many periods of `step` the duration lasts; under continuous time, how many microseconds."""
    count, name = _count_and_name(text)
    if not is_duration(text):
        raise InputError(f"{what} is {quoted(text)}; give a number of periods, or a duration such as 4h")
    if name == "m" and (step.on_calendar or "M" in text):
        raise InputError(
            f"{what} {text!r} is ambiguous; write {count}min for minutes or {count}mo for months"
        )
    if step.unit == "step":
        raise InputError(
            f"{what} is {text}, but the model has no period to count that in; give a number, or set `period`"
        )
    length = Fraction(MONTH, len(step.days)) if step.days else step.length
    return Fraction(count or 1) * Period(*_UNITS["min" if name == "m" else name]).length / length


def count_of(value: int | str, step: Period, what: str, most: float = math.inf) -> int:
    """A count of periods as it is; a duration as the fewest periods that cover it, up to `most`."""
    if not isinstance(value, str):
        return value
    if step.unit == "continuous" and is_duration(value):
        raise InputError(f"{what} is {value}, but continuous time has no periods; give a number")
    if (count := math.ceil(periods_in(value, step, what))) > most:
        raise InputError(f"{what} of {value} is {count:,} periods of {step}; the most is {most:,}")
    return count


def season_of(value: float | str, step: Period) -> float:
    """A season's length in periods, which need not be whole."""
    if not isinstance(value, str):
        return value
    if step.unit == "continuous":
        raise InputError("continuous time has no seasons; leave out the season, or give a period")
    if (length := periods_in(value, step, "the season")) < 2:
        raise InputError(f"a season of {value} is under 2 periods of {step}; give a longer one")
    return float(length)
