"""A user's pandas or polars table, or map of columns, taken apart into values, names and dates."""

import sys
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import InputError
from streamfilter.model.arrays import is_polars, numbers
from streamfilter.model.dates import Dates, is_iso_date, pandas_dates, polars_dates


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


def _is_row(data: Any) -> bool:
    """A dict or a pandas Series that names each of its values."""
    if isinstance(data, dict):
        return True
    return hasattr(data, "iloc") and data.ndim == 1 and data.index.inferred_type == "string"


def has_labels(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and _is_row(data[0])
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, dict) or is_polars(data) or hasattr(data, "iloc") or hasattr(data, "column_names")


def _of_rows(rows: Any) -> Any:
    if not all(map(_is_row, rows)):
        return rows
    if not any(isinstance(row, dict) for row in rows):
        return sys.modules["pandas"].DataFrame(list(rows))
    names = dict.fromkeys(name for row in rows for name in row.keys())  # noqa: SIM118
    return {name: [row.get(name) for row in rows] for name in names}


def _with_polars_dates(data: Any) -> Any:
    """Dates from a CSV file are text, unless polars was asked to parse them."""
    if not hasattr(data, "columns") or not len(data) or date_column(data):
        return data
    texts = [name for name, value in data.row(0, named=True).items() if is_iso_date(value)]
    if len(texts) != 1:
        return data
    try:
        return data.with_columns(data[texts[0]].str.to_datetime())
    except sys.modules["polars"].exceptions.PolarsError:
        return data


def _with_pandas_dates(data: Any, width: int) -> Any:
    """One column of dates stands for an index that has none."""
    if data.ndim != 2 or not len(data) or data.shape[1] <= width:
        return data
    others = [i for i, dtype in enumerate(data.dtypes) if dtype.kind not in "fiub"]
    dated = [i for i in others if is_iso_date(first := data.iloc[0, i]) or hasattr(first, "toordinal")]
    if len(dated) != 1 or not data.columns.is_unique:
        return data
    index = pandas_dates(data.index)
    return data if index and index.kind.name != "step" else data.set_index(data.columns[dated[0]])


def as_known_table(data: Any, width: int = 1) -> Any:
    """Whatever has labels as a pandas or polars table with its dates in place, or as a map of columns."""
    if not has_labels(data):
        return data
    if isinstance(data, list | tuple):
        data = _of_rows(data)
    elif isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names or ()}
    elif isinstance(data, dict) and data and all(hasattr(each, "iloc") for each in data.values()):
        try:
            data = sys.modules["pandas"].DataFrame(data)
        except ValueError as error:
            raise InputError(f"the columns cannot be aligned by their indices: {error}") from None
    if hasattr(data, "iloc"):
        return _with_pandas_dates(data, width)
    if is_polars(data):
        return _with_polars_dates(data)
    return {name: data[name] for name in data.column_names} if hasattr(data, "column_names") else data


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
    data = as_known_table(data, width)
    if hasattr(data, "iloc"):
        return _pandas_table(data, width)
    if is_polars(data):
        return _polars_table(data, width)
    if isinstance(data, dict):
        return Table({str(name): column for name, column in data.items()}, tuple(map(str, data)))
    return Table(data)
