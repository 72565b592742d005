"""Where each row of a series lies on the time axis, and what it is called."""

import re
import warnings
from collections.abc import Callable
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.ticker import MaxNLocator

from offline.report.chart import Axis, Tick
from offline.report.subject import Subject
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.text.dates import read_date

#: Labels are read for this many rows, and ticks placed between them.
SAMPLES = 200


def _instant(label: Any) -> float:
    """A number as it is, a date in days by its own wall clock, and anything else NaN."""
    if isinstance(label, Real):
        return float(label)
    try:
        if hasattr(label, "to_timestamp"):
            label = label.to_timestamp()
        moment = label if isinstance(label, datetime) else read_date(str(label))
        local = moment.replace(tzinfo=None) if isinstance(moment, datetime) else moment
        return float(dates.date2num(local))  # type: ignore[no-untyped-call]
    except (ValueError, OverflowError):
        return np.nan


def _date_ticks(first: float, last: float) -> tuple[Array, list[str]]:
    calendar: Any = dates
    # Round days of the month would be unevenly spaced where a month ends.
    locator = calendar.AutoDateLocator(minticks=3, maxticks=8, interval_multiples=not 3 < last - first < 90)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ticks = np.asarray(locator.tick_values(calendar.num2date(first), calendar.num2date(last)))
    ticks = ticks[(ticks >= first) & (ticks <= last)]
    zeros = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    formats = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S.%f"]
    labels = calendar.ConciseDateFormatter(locator, formats=formats, zero_formats=zeros).format_ticks(ticks)
    return ticks, list(labels)


class Timeline:
    """Rows are evenly spaced, unless the subject lists uneven times for them."""

    def __init__(self, subject: Subject, ahead: int) -> None:
        n, times = len(subject.values), subject._row_times
        if times is None and subject.labels is not None:
            continued = subject.labels.between(0, n + ahead)
            times = subject.labels.between(0, n) if continued is None else continued
        elif times is not None and not callable(times) and len(times) != n:
            raise InputError(f"times has {len(times)} labels for {n} rows; give one for each")
        self.x: Array = np.arange(n + ahead, dtype=float)
        self._label: Callable[[int], Any] = times if callable(times) else int
        self._labelled = n + ahead
        if times is not None and not callable(times):
            listed = list(times)
            self._label, self._labelled = listed.__getitem__, len(listed)
            if subject.model.system.periods is not None:
                self._space_by(np.array([_instant(label) for label in listed]))

    def _space_by(self, instants: Array) -> None:
        if len(instants) == len(self.x) and (np.diff(instants) >= 0).all() and instants[-1] > instants[0]:
            self.x = instants - instants[0]

    def label(self, row: int) -> str:
        if row >= self._labelled:
            return f"+{row - self._labelled + 1}"
        text = str(self._label(row)).removesuffix(" 00:00:00")[:40]
        return re.sub(r"(?<=-\d\d)T(?=\d\d:)", " ", text)

    def axis(self, start: int = 0, stop: int | None = None) -> Axis:
        stop = len(self.x) if stop is None else stop
        low, high = self.x[start], self.x[stop - 1]
        margin = 0.008 * (high - low) or 0.5
        return Axis(low - margin, high + margin, self._ticks(start, min(stop, self._labelled)))

    def _ticks(self, start: int, stop: int) -> list[Tick]:
        rows = np.unique(np.linspace(start, stop - 1, SAMPLES).round().astype(int))
        labels = [self._label(int(row)) for row in rows]
        instants, x = np.array([_instant(label) for label in labels]), self.x[rows]
        if (np.diff(instants) >= 0).all() and instants[-1] > instants[0]:
            if not isinstance(labels[0], Real):
                ticks, texts = _date_ticks(instants[0], instants[-1])
                return [Tick(*tick) for tick in zip(np.interp(ticks, instants, x), texts, strict=True)]
            line = np.interp(x, x[[0, -1]], instants[[0, -1]])
            # Numbers such as 202412 jump, so round values between them would name no period.
            if abs(instants - line).max() <= 1e-3 * np.ptp(instants):
                locator = MaxNLocator(7 if abs(line).max() < 1e6 else 4, steps=[1, 2, 5, 10], integer=True)
                ticks = np.asarray(locator.tick_values(line[0], line[-1]))
                inside = ticks[(ticks >= line[0]) & (ticks <= line[-1])]
                return [Tick(float(np.interp(tick, instants, x)), f"{tick:.15g}") for tick in inside]
        chosen = np.unique(np.searchsorted(x, x[0] + np.ptp(x) * np.array([0.1, 0.37, 0.63, 0.9])))
        return [Tick(x[i], self.label(int(rows[i]))) for i in chosen]
