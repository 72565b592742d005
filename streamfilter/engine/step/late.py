"""Late and corrected data: put a reading in its place, and filter again from there.

A series has two rows here: its head, after its last reading, and its base, before the first reading that
it keeps. A reading in order steps the head; one that leaves the window steps the base; a late one steps
the whole window from the base. All steps of a batch are planned first and then run in one kernel call.
"""

from operator import attrgetter

import msgspec
import numpy as np

from streamfilter.engine import outcome
from streamfilter.engine.layout import (
    AT,
    DUPLICATE,
    GAP,
    LATE,
    NO_TICK,
    PERIOD,
    STATUS,
    TICK,
    TOUCHED,
    UNSTARTED,
    Report,
    encode_msgpack,
)
from streamfilter.engine.state.records import decode_window
from streamfilter.engine.state.rows import StateRows
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.state.window import Entry, Window, contents, kept_time, readings_of
from streamfilter.engine.step.placement import OpenPeriods, tick_for
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper, take_rows
from streamfilter.errors import Problem, Problems


class _Step(msgspec.Struct, gc=False):
    position: int  # of the message that caused it
    source: int
    target: int
    entry: Entry
    emitted: bool


class _Series(OpenPeriods):
    head: int  # its rows among the trial states; the base stands at the floor
    base: int
    end: int  # the tick of an end state that it may still start from
    touched: int
    steps: list[_Step] = msgspec.field(default_factory=list)
    problems: Problems = msgspec.field(default_factory=dict)


class Replay:
    """One batch for a group whose `lateness` is above 0."""

    def __init__(self, stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> None:
        self._stepper, self._table, self._arrivals = stepper, table, arrivals
        self._settings = stepper.group.settings
        self._claim = table.claim(arrivals.slots, self._settings.shape)
        self._slots = arrivals.slots.tolist()
        readings = arrivals.readings
        self._contents, self._ticks = contents(readings), readings.ticks.tolist()
        self._times = list(map(kept_time, readings.times))
        self._repeats = readings.repeats.tolist() or self._ticks
        self._timestamps = arrivals.timestamps.tolist() or [-1] * len(self._ticks)
        self._windows: dict[int, bytes] = {}  # of the series that this batch has changed
        self._strangers = set(self._claim.newcomers.tolist())
        self._emitted: list[_Step] = []
        self._reports: list[Report] = []
        self._problems: Problems = {}

    def run(self) -> Stepped:
        self._attempt(list(range(len(self._slots))))
        self._table.commit(self._claim, np.array(list(self._windows), np.intp))
        self._table.windows.update(self._windows)
        sources = np.array([step.position for step in self._emitted], np.intp)
        order = np.argsort(sources, kind="stable")
        entries = [self._emitted[i].entry for i in order.tolist()]
        reports = self._reports or [self._stepper.empty_report(0)]
        report = take_rows(Report(*map(np.concatenate, zip(*reports, strict=True))), order)
        times, revisions = [entry.time for entry in entries], [entry.revision for entry in entries]
        return Stepped(sources[order], times, revisions, report, self._problems)

    def _attempt(self, positions: list[int]) -> None:
        """Keep the series whose steps all succeed. For the others, find the bad message by halving."""
        firsts = {self._slots[position]: position for position in reversed(positions)}
        trial = StateRows(self._settings.shape)
        series = self._open(firsts, trial)
        for position in positions:
            member = series[self._slots[position]]
            if problem := self._plan(member, position):
                member.problems[position] = problem
        steps = [step for member in series.values() for step in member.steps]
        failures = self._execute(steps, trial)
        self._keep({slot: member for slot, member in series.items() if slot not in failures}, firsts, trial)
        again = [position for position in positions if self._slots[position] in failures]
        if len(again) == len(failures):
            self._problems.update((position, failures[self._slots[position]]) for position in again)
        else:
            self._attempt(again[: len(again) // 2])
            self._attempt(again[len(again) // 2 :])

    def _open(self, firsts: dict[int, int], trial: StateRows) -> dict[int, _Series]:
        positions = np.array(list(firsts.values()))
        heads, bases = trial.allocate(2 * len(positions)).reshape(2, -1)
        trial.copy(heads, self._claim.states, self._claim.rows[positions])
        trial.copy(bases, trial, heads)
        windows = [self._window(slot) for slot in firsts]
        trial.unpack(bases[list(map(bool, windows))], [window.base for window in windows if window])
        counters, models = trial.rows.counters, self._arrivals.models[positions]
        may_warm = (counters[heads, PERIOD] == UNSTARTED) & (models & 1 == 1)
        ends = np.where(may_warm, self._stepper.group.models.end_at[models >> 1, TICK], NO_TICK)
        columns = np.stack(
            [heads, bases, counters[bases, TICK], ends, counters[heads, TOUCHED]], axis=1
        ).tolist()
        rule = self._settings.lateness, self._settings.schema.clock.continuous
        return {
            slot: _Series(*rule, floor, window.entries if window else [], head, base, end, touched)
            for slot, window, (head, base, floor, end, touched) in zip(firsts, windows, columns, strict=True)
        }

    def _window(self, slot: int) -> Window | None:
        """None where the kept readings are not for this model: the series then goes on from its head."""
        data = self._windows.get(slot) or (None if slot in self._strangers else self._table.windows.get(slot))
        window = decode_window(data) if data else None
        return window if window and window.fits(self._settings.dims) else None

    def _plan(self, series: _Series, position: int) -> Problem | None:
        last = series.last
        tick = tick_for(self._ticks[position], self._repeats[position], last, series.end)
        entry = Entry(tick, 0, self._times[position], *self._contents[position])
        if tick > last:
            _append(series, entry, position)
        elif problem := self._insert(series, entry, position):
            return problem
        if self._timestamps[position] > series.touched:
            series.touched = self._timestamps[position]
        for oldest in series.close():
            series.steps.append(_Step(position, series.base, series.base, oldest, False))
        return None

    def _insert(self, series: _Series, entry: Entry, position: int) -> Problem | None:
        last = series.last
        if entry.tick <= series.too_old(last) or entry.tick == last == series.floor:
            return self._stepper.problem(DUPLICATE if entry.tick == last else LATE, last)
        if entry.tick <= series.floor:
            closed = self._settings.schema.clock.label(series.floor)
            reason = "they are in the fitted history, or were taken under a shorter lateness"
            return Problem(outcome.LATE, f"the series' periods up to {closed} are closed: {reason}")
        if (place := series.revise(entry)) is None:
            return self._stepper.problem(DUPLICATE, entry.tick)
        series.steps += [
            _Step(position, series.head if i else series.base, series.head, kept, i >= place)
            for i, kept in enumerate(series.entries)
        ]
        return None

    def _execute(self, steps: list[_Step], trial: StateRows) -> dict[int, Problem]:
        """Run the steps and collect the results of series that pass. Returns each other's first failure."""
        if not steps:
            return {}
        positions, sources, targets = (
            np.fromiter(map(attrgetter(name), steps), np.intp, len(steps))
            for name in ("position", "source", "target")
        )
        # Only a step that starts a row may use the end state: a base that began cold must stay so.
        models = self._arrivals.models[positions] & ~1 | (sources < 0)
        readings = readings_of(
            [step.entry for step in steps], self._settings.dims, self._stepper.options.horizon
        )
        report = self._stepper.run(trial.rows, sources, targets, models, positions[:0], readings)
        failures: dict[int, Problem] = {}
        for i in np.flatnonzero(report.notes[:, STATUS] >= LATE).tolist():
            if (slot := self._slots[steps[i].position]) not in failures:
                note = report.notes[i].tolist()
                failures[slot] = self._stepper.problem(note[STATUS], note[AT], note[GAP])
        kept = [
            i for i, step in enumerate(steps) if step.emitted and self._slots[step.position] not in failures
        ]
        self._emitted += [steps[i] for i in kept]
        self._reports.append(take_rows(report, np.array(kept, np.intp)))
        return failures

    def _keep(self, series: dict[int, _Series], firsts: dict[int, int], trial: StateRows) -> None:
        for member in series.values():
            self._problems.update(member.problems)
        changed = {slot: member for slot, member in series.items() if member.steps}
        if not changed:
            return
        heads, bases, touched = np.array([(one.head, one.base, one.touched) for one in changed.values()]).T
        for (slot, member), base in zip(changed.items(), trial.pack(bases), strict=True):
            self._windows[slot] = encode_msgpack(Window(base, member.entries))
        trial.rows.counters[heads, TOUCHED] = touched
        self._claim.states.copy(self._claim.rows[[firsts[slot] for slot in changed]], trial, heads)


def _append(series: _Series, entry: Entry, position: int) -> None:
    if NO_TICK < series.end < entry.tick:
        rows = (series.head, series.base)
        series.steps += [_Step(position, -1 - row, -1 - row, entry, False) for row in rows]
        series.floor = max(series.floor, series.end)
    series.end = NO_TICK
    series.entries.append(entry)
    series.steps.append(_Step(position, series.head, series.head, entry, True))
