"""The length of one step: a fixed duration, or a count of calendar days, business days or months."""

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
_FORM = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?)?([a-zµ]+)")


class Period(NamedTuple):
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


def parse_period(text: object) -> Period:
    if text is None:
        return Period("step")
    compact = "".join(text.lower().split()) if isinstance(text, str) else ""
    if compact == "continuous":
        return Period("continuous")
    match = _FORM.fullmatch(compact)
    if match and match[2] == "m":
        many = match[1] or 1
        raise InputError(f"period {text!r} is ambiguous; write {many}min for minutes or {many}mo for months")
    if not match or match[2] not in _UNITS:
        raise InputError(
            f"cannot read period {quoted(text)}; write one like 10ms, 15min, 1h, 1d, 1b (business day), "
            '1w, 1mo, 1q or 1y, or "continuous"'
        )
    unit, size = _UNITS[match[2]]
    count = Fraction(match[1] or 1) * size
    if count < 1 or count.denominator != 1:
        raise InputError(f"period {text!r} is not a positive whole number of its unit; use a smaller unit")
    period = Period(unit, int(count))
    if period.length > 1000 * YEAR:
        raise InputError(f"period {text!r} is longer than 1000 years; use step numbers")
    return period
