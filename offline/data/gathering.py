"""A file's raw readings as one value per period, by the engine's rules for `combine` and `counter`."""

from typing import NamedTuple

import numpy as np

from offline.data.series import History
from streamfilter.engine.decode.raw import values_of
from streamfilter.engine.decode.readings import Readings, Schema
from streamfilter.engine.layout import ENDLESS, Floats, Ints
from streamfilter.engine.state.gathered import end_totals
from streamfilter.engine.step.gathering import CLOCK_WENT_BACK, Start, gathered
from streamfilter.engine.time_rules import TimeRules
from streamfilter.model.clock.within import WithinClock
from streamfilter.model.document import Document, End
from streamfilter.model.document.gathering import Totals
from streamfilter.text.durations import DAY

_SELDOM = 0.01  # the share of whole periods whose readings may begin as late, or end as early
_FEWEST_PERIODS = 3


class GatheredFile(NamedTuple):
    history: History
    totals: Totals  # a counter's, at the last value
    partial: list[int]  # the ticks of a first or last period that is left out


def gather_file(readings: Readings, document: Document, end: End | None) -> GatheredFile:
    """One series' raw readings, in time order. If they come after the `end`, a counter goes on from it."""
    schema, start = Schema.of(document), Start()
    if end and end.totals and 0 < int(readings.ticks[0]) - end.tick <= document.gap_limit:
        start = Start(end=end.tick, totals=end_totals(end))
    partial = _partial_periods(readings, schema)
    readings.y[np.isin(readings.ticks, partial), :-1] = np.nan
    # The file's times have been checked, and all its rows are at hand.
    rules = TimeRules.of(document)._replace(lateness=0, jump=ENDLESS)
    values, series = gathered(readings, schema, rules, start, to_the_end=True)
    history = History(values.ticks, values.y, values.exog)
    last = history.ticks[history.observed_until - 1]
    totals = tuple(
        None if total is None or total.tick != last else (total.value, total.rest)
        for total in (series.totals if series else ())
    )
    return GatheredFile(history, totals if any(totals) else (), partial)


def _partial_periods(readings: Readings, schema: Schema) -> list[int]:
    """An export mostly begins and ends within a period, whose sum would then pass for a slump."""
    gathering, clock = schema.gathering, schema.clock
    if not (isinstance(clock, WithinClock) and clock.period and (gathering.adds_up or gathering.counter)):
        return []
    given = ~np.isnan(values_of(readings.y)).all(axis=1)
    moments = readings.y[given, -1]
    ticks, firsts = np.unique(readings.ticks[given], return_index=True)
    if len(ticks) < _FEWEST_PERIODS:
        return []
    usual_step = np.median(np.diff(moments))
    before = moments[firsts] - clock.starts(ticks)
    # Months differ in length, but a business day does not last until Monday.
    ends = clock.starts(ticks) + DAY if clock.step.unit == "b" else clock.starts(ticks + 1)
    after = ends - moments[np.r_[firsts[1:], len(moments)] - 1]

    def stands_out(silences: Floats, place: int) -> bool:
        return bool(silences[place] > np.quantile(silences[1:-1], 1 - _SELDOM) + usual_step / 2)

    cut = [0] * (gathering.adds_up and stands_out(before, 0)) + [-1] * stands_out(after, -1)
    return [int(ticks[place]) for place in cut]


def resolve_second_passings(readings: Readings) -> None:
    """Move the readings of a repeated hour's second passing to their later ticks, by the rows' order."""
    ticks, repeats, moments = readings.ticks, readings.repeats, readings.y[:, -1]
    twice: Ints = np.flatnonzero(repeats != ticks)
    newest, passed = -np.inf, False
    for row in (twice[::-1] if moments[-1] < moments[0] else twice).tolist():
        if moments[row] > newest + 48 * CLOCK_WENT_BACK:  # another year's change
            passed = False
        passed |= bool(moments[row] <= newest - CLOCK_WENT_BACK)
        newest = max(newest, moments[row])
        if passed:
            ticks[row] = repeats[row]
