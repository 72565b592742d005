"""What the user says about a file, and what the caller needs from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from streamfilter.text.durations import parse_period

if TYPE_CHECKING:
    from streamfilter.model.document import Document

Note = Callable[[str], None]  # tells the user of a guess that was made


@dataclass(frozen=True)
class ReadOptions:
    """Settings that are None are found from the file."""

    format: str | None = None  # csv, tsv, jsonl, parquet or xlsx
    charset: str | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "." or ","
    date_format: str | None = None  # dmy, mdy, ymd, excel, number or a strptime pattern
    sheet: str | None = None
    header_row: int | None = None  # from 1
    wide: bool = False
    order: str = "auto"  # auto, time or file


class Reach(NamedTuple):
    """The longest step between two times that a model believes."""

    seconds: float = math.inf  # for dates
    number: float = math.inf  # for times written as numbers


@dataclass(frozen=True)
class Wanted:
    """The columns to read, and what is known of their content."""

    time: str | None = "t"
    values: tuple[str, ...] = ("y",)
    exog: tuple[str, ...] = ()
    series: str | None = "series"
    other_times: tuple[str, ...] = ()  # the time columns of further models
    required: tuple[str, ...] | None = None  # None: all values and regressors
    periods: tuple[str | None, ...] = ()  # of the models' clocks; empty when no model says
    timezone: str = "UTC"
    arrival_order: bool = False  # the order of the rows has a meaning, so they are not sorted
    series_ids: frozenset[str] = frozenset()  # columns under these names make a table wide
    reach: Reach = Reach()  # noqa: RUF009 (it is immutable)

    @classmethod
    def everything(cls, series: str = "series") -> Wanted:
        """All columns, each read as what it seems to hold."""
        return cls(time=None, values=(), series=series)

    @classmethod
    def of(cls, documents: Iterable[Document]) -> Wanted:
        """What these models read."""
        documents = list(documents)
        layouts = list(dict.fromkeys(document.columns for document in documents))
        periods = tuple(dict.fromkeys(document.clock.period for document in documents))
        times = list(dict.fromkeys(layout.time for layout in layouts))
        required = [
            name
            for name in (*layouts[0].values, *layouts[0].exog)
            if all(name in layout.values or name in layout.exog for layout in layouts)
        ]
        # Step numbers may be left out, but not a time column that the models name or need.
        if len(times) == 1 and (times[0] != "t" or None not in periods):
            required.append(times[0])
        gaps = {(document.clock, document.gap_limit) for document in documents}
        return cls(
            time=times[0],
            values=tuple(dict.fromkeys(name for layout in layouts for name in layout.values)),
            exog=tuple(dict.fromkeys(name for layout in layouts for name in layout.exog)),
            series=layouts[0].series,
            other_times=tuple(times[1:]),
            required=tuple(required),
            periods=periods,
            timezone=documents[0].clock.timezone,
            arrival_order=any(document.lateness for document in documents),
            series_ids=frozenset(document.series for document in documents),
            reach=Reach(*map(max, zip(*(clock.span(gap + 2) for clock, gap in gaps), strict=True))),
        )

    @property
    def times(self) -> tuple[str, ...]:
        return self.other_times if self.time is None else (self.time, *self.other_times)

    @property
    def names(self) -> tuple[str, ...]:
        series = () if self.series is None else (self.series,)
        return (*self.times, *self.values, *self.exog, *series)

    @property
    def needed(self) -> tuple[str, ...]:
        return (*self.values, *self.exog) if self.required is None else self.required

    @property
    def dated(self) -> bool:
        """Whether time may be a date."""
        return None not in self.periods

    @property
    def whole_days(self) -> bool:
        """Whether periods are so long that a small number cannot be an epoch time."""
        return bool(self.periods) and all(parse_period(period).on_calendar for period in self.periods)
