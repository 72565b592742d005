"""What the user says about a file, and what the caller needs from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from streamfilter.errors import Problem
from streamfilter.text.durations import parse_period

if TYPE_CHECKING:
    from streamfilter.model.document import Document

Note = Callable[[str], None]  # tells the user of a guess that was made


class LineRules(NamedTuple):
    """How each line of a dump becomes rows, and the problem of what cannot be read in it."""

    columns: tuple[str, ...]
    read: Callable[[str], Sequence[dict[str, Any] | Problem]]


@dataclass(frozen=True)
class ReadOptions:
    """How a file is written. Settings that are None are found from the file.

    Attributes:
        format: "csv", "tsv", "jsonl", "parquet" or "xlsx".
        charset: The text's encoding.
        delimiter: The character that parts the cells.
        decimal: The decimal mark, "." or ",".
        date_format: "dmy", "mdy", "ymd", "excel", "number" or a strptime pattern.
        sheet: The sheet of a workbook, the file in a zip archive, or the key of a JSON document's rows.
        header_row: The row of column names, from 1.
        wide: Whether each series has a column, or a row, of its own.
        order: "time" sorts the rows, "file" keeps their order, and "auto" decides by format and model.
        missing: Further words and numbers that stand for a missing value, such as "-9999".
        one_series: Whether to read rows as one series even if an unused column seems to tell several apart.
        source: For a dump of a topic, the rules that `--source` gives. "auto" then sorts the rows.
    """

    format: str | None = None
    charset: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    wide: bool = False
    order: str = "auto"
    missing: tuple[str, ...] = ()
    one_series: bool = False
    source: LineRules | None = None


class Reach(NamedTuple):
    """The longest step between two times that a model believes."""

    seconds: float = math.inf  # for dates
    number: float = math.inf  # for times written as numbers


@dataclass(frozen=True)
class Wanted:
    """The columns to read, and what is known of their content.

    Attributes:
        time: The time column.
        values: The observed columns. With none, every column is read.
        exog: The regressors.
        series: The column of series ids.
        other_times: The time columns of further models.
        required: The columns that must exist; None for all values and regressors.
        periods: Those of the models' clocks; empty when no model says.
        timezone: The zone by which times without an offset are sorted.
        arrival_order: Whether the order of the rows has a meaning, so that they are not sorted.
        series_ids: Columns under these names make a table wide.
        reach: The longest step between two times that a model believes.
        series_parts: The columns that name a series together. Rows have the joined id under `series`.
        read_as: How the models' history was written, which decides where the file leaves a doubt.
        totals: Whether the values are running totals, whose large whole numbers must keep every digit.
    """

    time: str | None = "t"
    values: tuple[str, ...] = ("y",)
    exog: tuple[str, ...] = ()
    series: str | None = "series"
    other_times: tuple[str, ...] = ()
    required: tuple[str, ...] | None = None
    periods: tuple[str | None, ...] = ()
    timezone: str = "UTC"
    arrival_order: bool = False
    series_ids: frozenset[str] = frozenset()
    reach: Reach = Reach()  # noqa: RUF009 (it is immutable)
    series_parts: tuple[str, ...] = ()
    read_as: Mapping[str, Any] = field(default_factory=dict, hash=False)
    totals: bool = False

    @classmethod
    def everything(cls, series: str = "series") -> Wanted:
        """All columns, each read as what it seems to hold, with the ids in `series`."""
        return cls(time=None, values=(), series=series)

    @classmethod
    def of(cls, documents: Iterable[Document]) -> Wanted:
        """What the models in `documents` read. The first gives the series column and the zone."""
        documents = list(documents)
        layouts = list(dict.fromkeys(document.columns for document in documents))
        periods = tuple(dict.fromkeys(document.clock.period for document in documents))
        times = list(dict.fromkeys(layout.time for layout in layouts))
        required = [
            name
            for name in (*layouts[0].values, *layouts[0].known)
            if all(name in layout.values or name in layout.known for layout in layouts)
        ]
        # Step numbers may be left out, but not a time column that the models name or need.
        if len(times) == 1 and (times[0] != "t" or None not in periods):
            required.append(times[0])
        gaps = {(document.clock, document.gap_limit) for document in documents}
        return cls(
            time=times[0],
            values=tuple(dict.fromkeys(name for layout in layouts for name in layout.values)),
            exog=tuple(dict.fromkeys(name for layout in layouts for name in layout.known)),
            series="/".join(layouts[0].series_names),
            series_parts=layouts[0].series if isinstance(layouts[0].series, tuple) else (),
            other_times=tuple(times[1:]),
            required=tuple(required),
            periods=periods,
            read_as=_agreed([each.read_as for each in documents if each.read_as or each.fit]),
            timezone=documents[0].clock.timezone,
            totals=any(document.counter for document in documents),
            arrival_order=any(document.lateness for document in documents),
            series_ids=frozenset(document.series for document in documents),
            reach=Reach(*map(max, zip(*(clock.span(gap + 2) for clock, gap in gaps), strict=True))),
        )

    @property
    def times(self) -> tuple[str, ...]:
        """All time columns."""
        return self.other_times if self.time is None else (self.time, *self.other_times)

    @property
    def names(self) -> tuple[str, ...]:
        """All columns."""
        series = () if self.series is None else (self.series,)
        return (*self.times, *self.values, *self.exog, *series, *self.series_parts)

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns without which a file is refused."""
        return (*self.values, *self.exog) if self.required is None else self.required

    @property
    def has_models(self) -> bool:
        """Whether the columns are those of existing models, and not of one that is to be fitted."""
        return bool(self.series_ids)

    @property
    def dated(self) -> bool:
        """Whether time may be a date."""
        return None not in self.periods

    @property
    def whole_days(self) -> bool:
        """Whether periods are so long that a small number cannot be an epoch time."""
        return bool(self.periods) and all(parse_period(period).on_calendar for period in self.periods)


def _agreed(histories: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What holds for every history. A decimal mark that differs is "?", so that none is assumed."""
    first = histories[0] if histories else {}
    agreed = {key: value for key, value in first.items() if all(h.get(key) == value for h in histories)}
    if "decimal" not in agreed and any(history.get("decimal") == "," for history in histories):
        agreed["decimal"] = "?"
    return agreed
