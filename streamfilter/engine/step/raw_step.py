"""The step of a model group under `combine` or `counter`: gather the readings, then filter the values."""

import numpy as np

from streamfilter.engine import outcome
from streamfilter.engine.columns import Coded
from streamfilter.engine.decode.readings import Readings
from streamfilter.engine.layout import AT, GAP_TOO_LARGE, NO_TICK, PERIOD, TICK, Index, encode_msgpack
from streamfilter.engine.state.gathered import Gathered
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.step.gathering import Gatherer, Start, as_values
from streamfilter.engine.step.late import step_arrivals
from streamfilter.engine.step.plain_gathering import PASSES_ON, WAITS, gather_plainly
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper, merged
from streamfilter.engine.step.timeline import Refusal
from streamfilter.errors import Problem, Problems
from streamfilter.model.clock.within import WithinClock


def step_gathered(stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> Stepped:
    """`step_arrivals` for raw readings. One may give no result, or the results of several periods."""
    settings, readings = stepper.group.settings, arrivals.readings
    fates, ticks, numbers, numbered = gather_plainly(settings, table.gathered, arrivals.slots, readings)
    sources = np.flatnonzero(fates == PASSES_ON)
    values = as_values(readings, settings.schema, sources, ticks[sources], numbers[sources, None], [])
    stepped = _filter(stepper, table, arrivals, sources, values, numbered)
    if len(waiting := np.flatnonzero(fates == WAITS)):
        stepped = merged(stepped, _step_in_turn(stepper, table, arrivals.take(waiting)), waiting)
    timestamps = arrivals.timestamps.copy()
    if len(timestamps):
        timestamps[list(stepped.problems)] = -1
    table.keep_gathered(arrivals.slots, settings.shape, timestamps)
    return stepped


def _step_in_turn(stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> Stepped:
    settings, kept = stepper.group.settings, table.gathered_of(arrivals.slots)
    gatherer, problems = Gatherer(settings.schema, settings.time_rules, arrivals.readings), Problems()
    kind, take = gatherer.kind, gatherer.take
    for position, slot in enumerate(arrivals.slots.tolist()):
        series: Gathered | Refusal | None = kept.get(slot)
        if not isinstance(series, Gathered) or series.kind != kind:
            start = _start(stepper, table, slot, int(arrivals.models[position]), kept.get(slot))
            if isinstance(series := gatherer.begin(position, start), Refusal):
                problems[position] = _problem(stepper, series, first=True)
                continue
            kept[slot] = series
        if refusal := take(series, position):
            problems[position] = _problem(stepper, refusal)
    stepped = _store_and_filter(stepper, table, arrivals, gatherer, kept)
    return stepped._replace(problems=problems | stepped.problems)


def close_gathered(stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> Stepped:
    """End the open period of each arrival's series. The arrivals have no readings."""
    settings, kept = stepper.group.settings, table.gathered_of(arrivals.slots)
    gatherer = Gatherer(settings.schema, settings.time_rules, arrivals.readings)
    for position, slot in enumerate(arrivals.slots.tolist()):
        if kept[slot].kind == gatherer.kind:
            gatherer.close(kept[slot], position)
    stepped = _store_and_filter(stepper, table, arrivals, gatherer, kept)
    table.keep_gathered(arrivals.slots, settings.shape, arrivals.timestamps)
    return stepped


def _start(stepper: Stepper, table: SeriesTable, slot: int, model: int, earlier: Gathered | None) -> Start:
    group, period = stepper.group, stepper.group.settings.shape.period
    closed = earlier.last if earlier and earlier.kind[1] == period else table.last_tick(slot, period)
    end_at = group.models.end_at[model >> 1].tolist()
    if not model & 1 or end_at[TICK] == NO_TICK:
        return Start(closed)
    return Start(closed, end_at[TICK], end_at[PERIOD], group.end_totals.get(model >> 1, ()))


def _store_and_filter(
    stepper: Stepper, table: SeriesTable, arrivals: Arrivals, gatherer: Gatherer, kept: dict[int, Gathered]
) -> Stepped:
    table.gathered.update(np.array(list(kept), np.intp), list(map(encode_msgpack, kept.values())))
    numbered = np.array([slot in kept and kept[slot].numbered for slot in arrivals.slots.tolist()])
    return _filter(stepper, table, arrivals, *gatherer.values(), numbered)


def _filter(
    stepper: Stepper,
    table: SeriesTable,
    arrivals: Arrivals,
    sources: Index,
    values: Readings,
    numbered: np.ndarray,
) -> Stepped:
    """`sources` are the arrivals that gave rise to the `values`. `numbered` is by arrival."""
    if not len(sources):
        return Stepped(sources, [], 0, stepper.empty_report(0), {})
    # `keep_gathered` notes the timestamps.
    slots, models = arrivals.slots[sources], arrivals.models[sources]
    stepped = step_arrivals(stepper, table, Arrivals(sources, slots, models, models[:0], values))
    origins, clock = sources[stepped.sources], stepper.group.settings.schema.clock
    if not isinstance(clock, WithinClock):
        problems = {int(sources[i]): problem for i, problem in stepped.problems.items()}
        return stepped._replace(sources=origins, problems=problems)
    problems = {}
    for i, (code, reason) in sorted(stepped.problems.items(), reverse=True):
        period = clock.label(values.ticks[i])
        problems[int(sources[i])] = Problem(
            code, f"this reading is kept, but the period {period} is not: {reason}"
        )
    distinct, codes = np.unique(2 * stepped.report.notes[:, AT] + numbered[origins], return_inverse=True)
    labels = [clock.start_label(both >> 1, bool(both & 1)) for both in distinct.tolist()]
    return stepped._replace(sources=origins, times=Coded(labels, codes), problems=problems)


def _problem(stepper: Stepper, refusal: Refusal, first: bool = False) -> Problem:
    settings = stepper.group.settings
    if refusal.status == GAP_TOO_LARGE:
        return stepper.problem(*refusal)
    at = settings.schema.clock.label(refusal.tick)
    if first:
        reason = "it is in the fitted history, or was begun under other settings"
        return Problem(outcome.LATE, f"the period {at} is closed: {reason}")
    cure = f"lateness is {settings.lateness}: raise it in the model to take older readings"
    if settings.schema.gathering.counter:
        cure = "a later total holds this one"
    return Problem(outcome.LATE, f"the series has reached {at}, so this reading's period is closed; {cure}")
