"""A user's pandas or polars table, or map of columns, taken apart into values, names and dates."""

from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import InputError
from streamfilter.model.arrays import is_polars, numbers
from streamfilter.model.dates import Dates, pandas_dates, polars_dates


class Table(NamedTuple):
    """`values` are for `numbers`. `index` is that of pandas, and `title` its name or the date column's."""

    values: Any
    names: tuple[str, ...] = ()
    index: Any = None
    dates: Dates | None = None
    title: Any = None

    def select(self, names: tuple[str, ...]) -> "Table":
        places, values = [self.names.index(name) for name in names], self.values
        if hasattr(values, "iloc"):
            values = values.iloc[:, places]
        elif isinstance(values, Mapping):
            values = {name: values[name] for name in names}
        else:
            values = values[:, places]
        return self._replace(values=values, names=names)

    def array(self, name: str) -> Any:
        if not isinstance(self.values, Mapping):
            return self.values
        columns = [np.atleast_1d(numbers(column, name)) for column in self.values.values()]
        if len({column.shape for column in columns}) != 1:
            raise InputError(f"the columns of {name} must be one or more, of equal length")
        return np.column_stack(columns)


def has_labels(data: Any) -> bool:
    return hasattr(data, "iloc") or is_polars(data) or isinstance(data, dict)


def date_column(data: Any) -> str | None:
    """A polars table has no index: its one column of dates or durations stands for it."""
    found = [name for name, dtype in data.schema.items() if dtype.is_temporal() and str(dtype) != "Time"]
    return found[0] if len(found) == 1 else None


def _polars_table(data: Any, width: int) -> Table:
    if not hasattr(data, "columns"):
        return Table(data, (data.name,) if data.name and width == 1 else ())
    if (title := date_column(data)) is None:
        return Table(data, tuple(data.columns))
    values = data.drop(title)
    return Table(values, tuple(values.columns), None, polars_dates(data[title]) if len(data) else None, title)


def _pandas_table(data: Any, width: int) -> Table:
    if data.ndim == 1:
        dated = isinstance(data.name, date) or hasattr(data.name, "ordinal")
        named = len(data) > 0 and data.index.inferred_type == "string" and pandas_dates(data.index) is None
        if (width > 1 and (len(data) == width or named)) or (dated and named):
            # One row of a table, whose name is its label there.
            row = _pandas_table(data.to_frame().T, width)
            return row if dated else row._replace(index=None, dates=None)
        names: tuple[str, ...] = () if data.name is None else (str(data.name),)
    else:
        names = tuple(map(str, data.columns))
    return Table(data, names, data.index, pandas_dates(data.index), data.index.name)


def as_table(data: Any, width: int) -> Table:
    """`width` is how many columns the model takes: a pandas Series is one column, or else one row."""
    if hasattr(data, "iloc"):
        return _pandas_table(data, width)
    if is_polars(data):
        return _polars_table(data, width)
    if isinstance(data, dict):
        return Table({str(name): column for name, column in data.items()}, tuple(map(str, data)))
    return Table(data)
