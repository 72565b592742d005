"""The step of a model group under `combine` or `counter`: gather the readings, then filter the values."""

from collections.abc import Iterable
from functools import lru_cache

from streamfilter.engine import outcome
from streamfilter.engine.layout import AT, GAP_TOO_LARGE, NO_TICK, PERIOD, TICK
from streamfilter.engine.state.gathered import Gathered
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.step.gathering import Gatherer, Start
from streamfilter.engine.step.late import step_arrivals
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper
from streamfilter.engine.step.timeline import Refusal
from streamfilter.errors import Problem, Problems
from streamfilter.model.clock.within import WithinClock


def step_gathered(stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> Stepped:
    """`step_arrivals` for raw readings. One may give no result, or the results of several periods."""
    settings, kept = stepper.group.settings, table.gathered
    gatherer, problems = Gatherer(settings.schema, settings.time_rules, arrivals.readings), Problems()
    kind, take = gatherer.kind, gatherer.take
    for position, slot in enumerate(arrivals.slots.tolist()):
        series: Gathered | Refusal | None = kept.get(slot)
        if not isinstance(series, Gathered) or series.kind != kind:
            series = gatherer.begin(position, _start(stepper, table, slot, int(arrivals.models[position])))
            if isinstance(series, Refusal):
                problems[position] = _problem(stepper, series, first=True)
                continue
            kept[slot] = series
        if refusal := take(series, position):
            problems[position] = _problem(stepper, refusal)
    stepped = _filter(stepper, table, arrivals, gatherer)
    problems |= stepped.problems
    timestamps = arrivals.timestamps.copy()
    if len(timestamps):
        timestamps[list(problems)] = -1
    table.keep_gathered(arrivals.slots, settings.shape, timestamps)
    return stepped._replace(problems=problems)


def close_gathered(stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> Stepped:
    """End the open period of each arrival's series. The arrivals have no readings."""
    settings = stepper.group.settings
    gatherer = Gatherer(settings.schema, settings.time_rules, arrivals.readings)
    for position, slot in enumerate(arrivals.slots.tolist()):
        if table.gathered[slot].kind == gatherer.kind:
            gatherer.close(table.gathered[slot], position)
    stepped = _filter(stepper, table, arrivals, gatherer)
    table.keep_gathered(arrivals.slots, settings.shape, arrivals.timestamps)
    return stepped


def _start(stepper: Stepper, table: SeriesTable, slot: int, model: int) -> Start:
    group, earlier = stepper.group, table.gathered.get(slot)
    period = group.settings.shape.period
    closed = earlier.last if earlier and earlier.kind[1] == period else table.last_tick(slot, period)
    end_at = group.models.end_at[model >> 1].tolist()
    if not model & 1 or end_at[TICK] == NO_TICK:
        return Start(closed)
    return Start(closed, end_at[TICK], end_at[PERIOD], group.end_totals.get(model >> 1, ()))


def _filter(stepper: Stepper, table: SeriesTable, arrivals: Arrivals, gatherer: Gatherer) -> Stepped:
    sources, values = gatherer.values()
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
    ticks = stepped.report.notes[:, AT].tolist()
    times = _labels(
        clock, ticks, (table.gathered[slot].numbered for slot in arrivals.slots[origins].tolist())
    )
    return stepped._replace(sources=origins, times=times, problems=problems)


def _labels(clock: WithinClock, ticks: list[int], numbered: Iterable[bool]) -> list[object]:
    label = lru_cache(maxsize=None)(clock.start_label)  # a fleet's series share their periods
    return list(map(label, ticks, numbered))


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
