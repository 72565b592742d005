"""What a document remembers of how its history's file was written."""

from collections.abc import Callable, Mapping
from typing import Any

from streamfilter.errors import InputError
from streamfilter.text import quoted
from streamfilter.text.dates import ORDERS

TIME_PARTS = (
    *("date", "year", "quarter", "month", "week", "day", "day_of_year"),
    *("time_of_day", "hhmm", "decimal_hour", "hour", "minute", "second"),
)


def _are_texts(values: Any) -> bool:
    return all(isinstance(value, str) for value in values)


_CHECKS: dict[str, Callable[[Any], bool]] = {
    "decimal": lambda value: value in (".", ",", "?"),
    "delimiter": lambda value: isinstance(value, str),
    "columns": lambda value: isinstance(value, list | tuple) and _are_texts(value),
    "date_format": lambda value: (
        isinstance(value, str) and ("%" in value or value in (*ORDERS, "excel", "number"))
    ),
    "time_ranges": lambda value: isinstance(value, bool),
    "time_columns": lambda value: (
        isinstance(value, dict)
        and all(part in TIME_PARTS for part in value)
        and (not value or "date" in value or "year" in value)
        and _are_texts(value.values())
    ),
    "missing": lambda value: isinstance(value, list | tuple) and _are_texts(value),
}


def checked_read_as(table: object) -> dict[str, Any]:
    """Keys that a later release wrote are kept, and have no effect."""
    if not isinstance(table, Mapping):
        raise InputError(f"fit.read_as is {quoted(table)}; fit the model again, or remove the key")
    for key, value in table.items():
        if key in _CHECKS and not _CHECKS[key](value):
            raise InputError(f"fit.read_as.{key} is {quoted(value)}; fit the model again, or remove the key")
    return dict(table)
