"""The names under which a model finds its data in a message or a table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from streamfilter.errors import InputError
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.text import quoted, suggestion

_COLUMN_KEYS = ("time", "values", "exog", "series")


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
        series: The series id, where a message has no key.

    Raises:
        InputError: A name is empty, too long or given twice.
    """

    time: str = "t"
    values: tuple[str, ...] = ("y",)
    exog: tuple[str, ...] = ()
    series: str = "series"

    def __post_init__(self) -> None:
        for key in ("values", "exog"):
            names = getattr(self, key)
            object.__setattr__(self, key, tuple(names) if isinstance(names, list | tuple) else (names,))
        if not self.values:
            raise InputError('columns.values is empty; name the observed column, as in values = ["y"]')
        names = (self.time, *self.values, *self.exog)
        for name in (*names, self.series):
            require_text("a column name", name, MAX_KEY_BYTES)
        if len(set(names)) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise InputError(f"column {quoted(twice)} is named twice; give each column one role")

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
            "series": self.series,
        }

    @classmethod
    def from_dict(cls, table: object) -> Self:
        """The inverse of `to_dict`. What `table` leaves out keeps its default."""
        return cls() if table is None else cls(**require_table("columns", table, _COLUMN_KEYS))
