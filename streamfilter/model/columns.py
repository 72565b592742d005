"""The names under which a model finds its data in a message or a table."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

from streamfilter.errors import InputError
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.text import quoted, suggestion

_COLUMN_KEYS = ("time", "values", "exog", "series", "control")
_ESCAPED = {"/": "%2F", "%": "%25"}

SeriesColumns = str | tuple[str, ...]  # one column, or several that name a series together


def joined_id(parts: Sequence[str]) -> str:
    """The id of a series that several columns name. Only the last keeps its slashes, so no two get one id."""
    escaped = (
        re.sub("/|%(?=2F|25)", lambda found: _ESCAPED[found[0]], part) if "/" in part or "%" in part else part
        for part in parts[:-1]
    )
    return "/".join((*escaped, parts[-1]))


def id_parts(series: str, count: int) -> list[str | None]:
    """The inverse of `joined_id`. None for the parts that an id with too few slashes lacks."""
    *first, last = series.split("/", count - 1)
    parts = [part.replace("%2F", "/").replace("%25", "%") for part in first]
    return [*parts, last, *[None] * (count - 1 - len(parts))]


def is_real(value: object) -> bool:
    return type(value) in (int, float) or (isinstance(value, Real) and not isinstance(value, bool))


def require_text(key: str, value: object, limit: int) -> None:
    try:
        if isinstance(value, str) and 0 < len(value.encode()) <= limit:
            return
    except UnicodeEncodeError:
        pass
    raise InputError(f"{key} is {quoted(value)}; give text in quotes, of 1 to {limit} bytes")


def require_table(name: str, table: object, keys: tuple[str, ...]) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{name} is {quoted(table)}; give a table with the keys {', '.join(keys)}")
    for key in table:
        if key not in keys:
            raise InputError(f"unknown key {quoted(key)} in {name}; {suggestion(str(key), keys)}")
    return table


@dataclass(frozen=True)
class Columns:
    """The names of a message's fields. A name may be a dotted path into a nested message.

    Args:
        time: The reading's time.
        values: The p observed values, or one field that holds them as a list.
        exog: The k regressors.
        series: The series id, where a message has no key. Several fields are joined with "/".
        control: The known inputs to the state.

    Raises:
        InputError: A name is empty, too long or given twice.
    """

    time: str = "t"
    values: tuple[str, ...] = ("y",)
    exog: tuple[str, ...] = ()
    series: str | tuple[str, ...] = "series"
    control: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for key in ("values", "exog", "control"):
            names = getattr(self, key)
            object.__setattr__(self, key, tuple(names) if isinstance(names, list | tuple) else (names,))
        if not self.values:
            raise InputError('columns.values is empty; name the observed column, as in values = ["y"]')
        names = (self.time, *self.values, *self.known)
        if isinstance(self.series, list | tuple) and self.series:
            object.__setattr__(self, "series", tuple(self.series) if self.series[1:] else self.series[0])
        for name in (*names, *(self.series_names or [self.series])):
            require_text("a column name", name, MAX_KEY_BYTES)
        if isinstance(self.series, tuple):
            names += self.series
        if len(set(names)) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise InputError(f"column {quoted(twice)} is named twice; give each column one role")

    @property
    def series_names(self) -> tuple[str, ...]:
        """The fields that name a series, be they one or several."""
        return self.series if isinstance(self.series, tuple) else (self.series,)

    @property
    def known(self) -> tuple[str, ...]:
        """The regressors and then the inputs, which are read, kept and passed on together."""
        return (*self.exog, *self.control)

    def with_inputs(self, count: int) -> Self:
        """These columns, with `count` inputs called u1, u2, ... if they name none."""
        if self.control or not count:
            return self
        return replace(self, control=tuple(f"u{n + 1}" for n in range(count)))

    def with_regressors(self, count: int) -> Self:
        """These columns, with `count` regressors called x1, x2, ... if they name none."""
        return (
            self if self.exog or not count else replace(self, exog=tuple(f"x{n + 1}" for n in range(count)))
        )

    def to_dict(self) -> dict[str, Any]:
        """The document's table `columns`."""
        return {
            "time": self.time,
            "values": list(self.values),
            "exog": list(self.exog),
            "series": list(self.series) if isinstance(self.series, tuple) else self.series,
        } | ({"control": list(self.control)} if self.control else {})

    @classmethod
    def from_dict(cls, table: object) -> Self:
        """The inverse of `to_dict`. What `table` leaves out keeps its default."""
        return cls() if table is None else cls(**require_table("columns", table, _COLUMN_KEYS))
