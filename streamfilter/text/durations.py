"""Durations such as 15min or 1mo: as the period of a model, and as the seconds of an option."""

import re
from fractions import Fraction
from typing import Literal, NamedTuple

from streamfilter.errors import InputError
from streamfilter.text import quoted

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
MONTH = 2_629_746 * SECOND  # The mean of the Gregorian calendar.
YEAR = 12 * MONTH

Unit = Literal["step", "continuous", "us", "d", "b", "mo"]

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
    """One step: a fixed duration, or a count of calendar days, business days or months."""

    unit: Unit
    size: int = 1

    @property
    def length(self) -> int:
        """Microseconds in one tick, on average."""
        return self.size * _LENGTHS[self.unit]

    @property
    def on_calendar(self) -> bool:
        """Whether steps follow the wall clock, so that a day may last 23 or 25 hours."""
        return self.unit in ("d", "b", "mo")

    def in_words(self) -> str:
        count, names = self._in_largest_unit()
        return f"{count} {names[1].replace('sday', 's day')}{'' if count == 1 else 's'}"

    def __str__(self) -> str:
        if self.unit in ("step", "continuous"):
            return self.unit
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


def parse_period(text: object) -> Period:
    """A model's period. Months are as likely as minutes here, so a unit is needed and `m` is not one."""
    if text is None:
        return Period("step")
    written, name = _count_and_name(text)
    if name == "continuous" and not written:
        return Period("continuous")
    if name == "m":
        many = written or 1
        raise InputError(f"period {text!r} is ambiguous; write {many}min for minutes or {many}mo for months")
    if name not in _UNITS:
        raise InputError(
            f"cannot read period {quoted(text)}; write one like 10ms, 15min, 1h, 1d, 1b (business day), "
            '1w, 1mo, 1q or 1y, or "continuous"'
        )
    unit, size = _UNITS[name]
    count = Fraction(written or 1) * size
    if count < 1 or count.denominator != 1:
        raise InputError(f"period {text!r} is not a positive whole number of its unit; use a smaller unit")
    period = Period(unit, int(count))
    if period.length > 1000 * YEAR:
        raise InputError(f"period {text!r} is longer than 1000 years; use step numbers")
    return period
