"""Why a table as a whole does not suit its models, where the reason given for each row would mislead."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from streamfilter.model.document import Document, default_series
from streamfilter.model.document.patterns import Router
from streamfilter.tables.header import listing
from streamfilter.tables.options import Wanted
from streamfilter.tables.table import Table
from streamfilter.text import quoted

Row = dict[str, Any]
_EARLIEST_EPOCH = 1e8  # in 1973


class Mismatch:
    """Each method judges one clean row, and gives the cause with its cure, or None."""

    def __init__(self, table: Table, documents: Sequence[Document]) -> None:
        self._table, self._documents, self._default = table, documents, default_series(documents)

    @cached_property
    def _wanted(self) -> Wanted:
        return Wanted.of(self._documents)

    @cached_property
    def _router(self) -> Router[Document]:
        router: Router[Document] = Router()
        for document in self._documents:
            router.put(document.series, document, document.is_pattern)
        return router

    @cached_property
    def _read_alike(self) -> bool:
        """Else the rows hold only the first model's series column, and nothing can be said."""
        return len({document.columns.series_names for document in self._documents}) == 1

    def _lacks(self, names: Sequence[str]) -> str:
        return f"{self._table.name} has no column {listing(names)}, only {listing(self._table.columns)}"

    def series_column(self, row: Row) -> str | None:
        """A row needs none if a model serves the default series and was not fitted `--by` a column."""
        column, default = self._wanted.series or "", self._default
        if not self._read_alike or row.get(column) not in (None, ""):
            return None
        names = self._wanted.series_parts or (column,)
        served = default is not None and self._router.find(default) is not None
        if (served and column == "series") or any(map(self._table.has, names)):
            return None
        effect = f"all its rows count as one, {quoted(default)}" if served else "no row finds its model"
        return f"{self._lacks(names)}. That column names the series, so {effect}; add it"

    def model(self, row: Row) -> str | None:
        series = row.get(self._wanted.series or "")
        if not self._read_alike or series in (None, "") or self._router.find(str(series)):
            return None
        return (
            f"{self._table.name} names series such as {quoted(str(series))}, but the models are for "
            f"{listing(self._router.by_name, 3)}; check the ids, or fit these series"
        )

    def field(self, row: Row) -> str | None:
        """Only messages get this far without one: a header that lacks it is refused."""
        # A message that comes through a pipe may leave its time to its arrival.
        needed = (
            name for name in self._wanted.needed if not (self._table.live and name in self._wanted.times)
        )
        absent = [name for name in needed if row.get(name) is None and not self._table.has(name)]
        return f"{self._lacks(absent)}; rename one" if absent else None

    def time(self, row: Row) -> str | None:
        time = row.get(self._wanted.time or "")
        if not (isinstance(time, int | float) and abs(time) < _EARLIEST_EPOCH and self._wanted.whole_days):
            return None
        return (
            f"{self._table.name} has small numbers in column '{self._wanted.time}', which count from 1970 in "
            "seconds, but the model goes by dates; write dates there, or give their form with --date-format"
        )
