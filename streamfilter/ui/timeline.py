"""One series' results on an axis of time: each period once, in order, on the clock that they were made by."""

from contextlib import suppress
from datetime import timedelta, timezone
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.model.clock.ahead import times_ahead
from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.inference import infer_clock
from streamfilter.model.clock.times import OFFSET, as_number, calendar_number, likely_unit, to_datetime
from streamfilter.ui.results import Result, forecast_times, number

_SAMPLE = 300  # of the newest periods, to infer a clock from


class Timeline:
    """Places are milliseconds on the wall clock of the newest result if `dated`, else the times as numbers.

    Args:
        written: The results, at least one, in the order in which they were written.
        clock: The model's, if it is known. Else it is inferred, or stays None.
    """

    def __init__(self, written: list[Result], clock: Clock | None = None) -> None:
        self.timed = _is_time(written[-1].get("t"))
        self.clock, self.inferred = clock if self.timed else Clock(), self.timed and clock is None
        self.dated, self.zone, self._offset = False, "", 0
        if self.timed:
            written = [result for result in written if _is_time(result.get("t"))]
            if clock is None:
                self.clock = _infer(written[-_SAMPLE:])
            self._choose_axis(written[-1]["t"])
            periods = _last_revisions(written, self.place([result["t"] for result in written]))
        else:
            periods = {}
        if not periods:  # they are counted instead
            self.timed = self.dated = self.inferred = False
            periods = dict(enumerate(written, 1))
        self.places = sorted(periods)
        self.results = [periods[place] for place in self.places]

    def _choose_axis(self, newest: Any) -> None:
        count, clock = as_number(newest), self.clock
        unit = None if count is None else likely_unit(count)
        self._reader = clock if clock and clock.period else Clock("continuous", epoch_unit=unit or "s")
        if count is None:
            self.dated = True
        elif clock is None or clock.period:
            step = self._reader.step
            self.dated = bool(unit or (step.on_calendar and calendar_number(count, step)))
        if self.dated:
            parsed = self._reader.local_times([newest])[1]
            self._offset = int(parsed.offsets[0])
            if parsed.forms[0] >= OFFSET:
                self.zone = str(timezone(timedelta(microseconds=self._offset)))

    def place(self, times: list[Any]) -> list[float | None]:
        """None for a time that does not belong on this axis."""
        if not (self.timed and times):
            return [None] * len(times)
        if not self.dated:
            return [number(time) for time in times]
        parsed = self._reader.local_times([time if _is_time(time) else "" for time in times])[1]
        shift = np.where(parsed.forms >= OFFSET, self._offset - parsed.offsets, 0)
        places = ((parsed.micros + shift) / 1000).tolist()
        return [None if index in parsed.errors else place for index, place in enumerate(places)]

    def strides(self) -> list[int | None]:
        """For each result but the first, how many periods it lies after the one before, if known."""
        if self.timed and self.clock and not self.clock.continuous:
            ticks, errors = self.clock.series_ticks([result["t"] for result in self.results])
            if not errors:
                return list(np.diff(ticks).tolist())
        gaps = [number(result.get("gap")) for result in self.results[1:]]
        return [int(gap) + 1 if gap else None for gap in gaps]

    def ahead(self, steps: int) -> list[float | None] | None:
        """The places of the newest result's forecasts, if they can be told."""
        newest = self.results[-1]
        if not self.timed:
            return [self.places[-1] + step + 1 for step in range(steps)]
        if times := forecast_times(newest, steps):
            return self.place(times)
        if self.clock is None:
            return None
        ticks, errors = self.clock.ticks([newest["t"]])
        return None if errors else self.place(times_ahead(self.clock, [newest["t"]], ticks, steps))


def spell(time: object) -> str:
    """A time for people to read: an epoch number as a date, and text much as it was written."""
    # In Parquet and xlsx, a column of times that mixes numbers with dates is all text.
    if type(time) in (int, float, str) and (unit := likely_unit(number(time) or 0)):
        micros = Clock("continuous", epoch_unit=unit).local_times([time])[0]
        return f"{to_datetime(int(micros[0])).isoformat(' ', 'seconds')} UTC"
    text = "" if time is None else str(time)[:40]
    return text.replace("T", " ").replace("Z", " UTC") if text[10:11] == "T" else text


def _is_time(time: object) -> bool:
    return isinstance(time, str) or (type(time) in (int, float) and number(time) is not None)


def _last_revisions(written: list[Result], places: list[float | None]) -> dict[float, Result]:
    periods: dict[float, Result] = {}
    for result, place in zip(written, places, strict=True):
        if place is None:
            continue
        if place in periods and result.get("revision") == 0:  # no revision: the series has started again
            periods = {earlier: kept for earlier, kept in periods.items() if earlier < place}
        periods[place] = result
    return periods


def _infer(written: list[Result]) -> Clock | None:
    """A clock under which the results' times lie as far apart as their `gap` says."""
    results = list({result["t"]: result for result in written}.values())
    times = [result["t"] for result in results]
    candidates = [Clock()]
    with suppress(InputError):
        if len(times) > 1:
            candidates.insert(0, infer_clock(times))
    for clock in candidates:
        ticks, errors = clock.series_ticks(times)
        if errors or clock.continuous or (clock.period is None and likely_unit(ticks[-1].item())):
            continue
        order = np.argsort(ticks).tolist()
        gaps = [number(results[place].get("gap")) for place in order[1:]]
        skipped = (np.diff(ticks[order]) - 1).tolist()
        if sum(gap not in (None, count) for gap, count in zip(gaps, skipped, strict=True)) <= len(gaps) // 20:
            return clock
    return None
