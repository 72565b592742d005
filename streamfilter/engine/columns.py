"""Columns that hold no Python object for each row."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from streamfilter.engine.layout import Floats, Index


class Coded:
    """Item i is `values[codes[i]]`. The series of a fleet share their times, so each is read once."""

    __slots__ = ("codes", "values")

    def __init__(self, values: list[Any], codes: np.ndarray) -> None:
        self.values, self.codes = values, codes

    @classmethod
    def of(cls, items: "list[Any] | Coded") -> "Coded":
        return items if isinstance(items, Coded) else cls(items, np.arange(len(items)))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, position: int) -> Any:
        return self.values[self.codes[position]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def tolist(self) -> list[Any]:
        items: list[Any] = np.fromiter(self.values, object, len(self.values)).take(self.codes).tolist()
        return items

    def take(self, index: Index | slice) -> "Coded":
        """Some of the items. Values that none of them has are dropped: those may be unfit for a result."""
        codes, used = self.codes[index], np.zeros(len(self.values), np.bool_)
        used[codes] = True
        if used.all():
            return Coded(self.values, codes)
        values = [self.values[code] for code in np.flatnonzero(used).tolist()]
        return Coded(values, (used.cumsum() - 1)[codes])


#: Python values as a message would hold them, or (n,) float64 numbers with NaN for null.
Column: TypeAlias = list[Any] | Coded | Floats


def taken(column: Any, index: Index) -> Any:
    """Some rows of any sequence or column."""
    return column.take(index) if hasattr(column, "take") else [column[i] for i in index.tolist()]


class Columns:
    """n messages that are already decoded: by the name of each field, its column. Others are absent."""

    def __init__(self, fields: Mapping[str, Column], count: int) -> None:
        if any(len(column) != count for column in fields.values()):
            raise ValueError(f"every column must have {count} rows")
        self.fields, self._count = fields, count

    def __len__(self) -> int:
        return self._count

    def take(self, index: Index) -> "Columns":
        return Columns({name: taken(column, index) for name, column in self.fields.items()}, len(index))
