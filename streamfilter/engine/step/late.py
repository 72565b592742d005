"""Readings that the batch kernel cannot place alone: late and corrected data, and times in doubt.

All steps of a batch are planned first, on trial rows, and then run in one kernel call.
"""

from operator import attrgetter

import numpy as np

from streamfilter.engine import outcome
from streamfilter.engine.layout import (
    AT,
    GAP,
    LATE,
    NO_TICK,
    PERIOD,
    STATUS,
    TICK,
    TOUCHED,
    Index,
    Report,
    encode_msgpack,
)
from streamfilter.engine.model_group import most_bytes
from streamfilter.engine.state.alerts import ALERTS
from streamfilter.engine.state.byte_store import ByteStore
from streamfilter.engine.state.doubts import MOST_JUMPS, Doubts, decode_doubts
from streamfilter.engine.state.records import decode_window
from streamfilter.engine.state.rows import StateRows
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.state.window import Entry, Window, contents, kept_time, readings_of
from streamfilter.engine.step.plan import PlannedRows, Saved, SeriesPlan, Step
from streamfilter.engine.step.sliding import Slide
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper, joined, merged, take_rows
from streamfilter.errors import Problem, Problems
from streamfilter.limits import MAX_RECORD_BYTES


def step_arrivals(stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> Stepped:
    """Step a group's messages: in the kernel alone as far as it can take each series, the rest by replay."""
    readings = arrivals.readings
    if not stepper.group.settings.lateness:
        stepped, deferred = stepper.step_in_order(table, arrivals)
    elif len(readings.obs_cov) + len(readings.design) + len(readings.future) or not len(readings.ticks):
        return Replay(stepper, table, arrivals).run()
    else:
        stepped, deferred = Slide(stepper, table, arrivals).run()
    if not len(deferred):
        return stepped
    rest = Replay(stepper, table, arrivals.take(deferred)).run()
    stepped = merged(stepped, rest, deferred)
    if stepper.group.settings.lateness:
        return stepped
    return stepped._replace(times=readings.take(stepped.sources).times)  # also those too long to keep


class Replay:
    """One batch of a model group."""

    def __init__(self, stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> None:
        self._stepper, self._table, self._arrivals = stepper, table, arrivals
        self._settings = stepper.group.settings
        self._claim = table.claim(arrivals.slots, self._settings.shape)
        self._slots = arrivals.slots.tolist()
        readings = arrivals.readings
        self._contents, self._ticks = contents(readings), readings.ticks.tolist()
        self._times = list(map(kept_time, readings.times)) or [None] * len(self._ticks)
        self._repeats = readings.repeats.tolist() or self._ticks
        self._timestamps = arrivals.timestamps.tolist() or [-1] * len(self._ticks)
        # Of the series that this batch has changed; empty where one has none.
        self._windows: dict[int, bytes] = {}
        self._doubts: dict[int, bytes] = {}
        self._strangers = set(self._claim.newcomers.tolist())
        self._emitted: list[Step] = []
        self._reports: list[Report] = []
        self._problems: Problems = {}

    def run(self) -> Stepped:
        # Alerts do not go back in time with a series, so no row that is saved has any.
        alerts, rows = self._claim.states.rows.heads[:, self._settings.shape.place(ALERTS)], self._claim.rows
        standing, alerts[rows] = alerts[rows], 0.0
        self._attempt(list(range(len(self._slots))))
        alerts[rows] = standing
        changed = np.array(list(self._windows), np.intp)
        self._table.commit(self._claim, changed)
        self._table.windows.update(changed, list(self._windows.values()))
        self._table.doubts.update({slot: data for slot, data in self._doubts.items() if data})
        sources = np.array([step.position for step in self._emitted], np.intp)
        order = np.argsort(sources, kind="stable")
        entries = [self._emitted[i].entry for i in order.tolist()]
        report = take_rows(joined(self._reports or [self._stepper.empty_report(0)]), order)
        times, revisions = [entry.time for entry in entries], [entry.revision for entry in entries]
        return Stepped(sources[order], times, revisions, report, self._problems)

    def _attempt(self, positions: list[int]) -> None:
        """Keep the series whose steps all succeed. For the others, find the bad message by halving."""
        firsts = {self._slots[position]: position for position in reversed(positions)}
        dims, trial = self._settings.dims, StateRows(self._settings.shape)
        # One more than the jumps and the series itself leaves room for their counters.
        settings = self._settings
        largest = most_bytes(
            trial.shape, dims, settings.lateness, self._stepper.form.steps, settings.schema.gathering
        )
        most = (MOST_JUMPS + 2) * largest
        rows = PlannedRows(2 * len(firsts), dims, can_save=most <= MAX_RECORD_BYTES)
        series = self._open(firsts, trial, rows)
        for position in positions:
            self._plan(series[self._slots[position]], position)
        _fill_rows(trial, rows)
        failures = self._execute([step for member in series.values() for step in member.steps], trial)
        self._keep({slot: member for slot, member in series.items() if slot not in failures}, firsts, trial)
        again = [position for position in positions if self._slots[position] in failures]
        if len(again) == len(failures):
            self._problems.update((position, failures[self._slots[position]]) for position in again)
        else:
            self._attempt(again[: len(again) // 2])
            self._attempt(again[len(again) // 2 :])

    def _open(self, firsts: dict[int, int], trial: StateRows, rows: PlannedRows) -> dict[int, SeriesPlan]:
        positions = np.array(list(firsts.values()))
        heads, bases = trial.allocate(rows.count).reshape(2, -1)
        trial.copy(heads, self._claim.states, self._claim.rows[positions])
        trial.copy(bases, trial, heads)
        windows = [self._window(slot) for slot in firsts]
        trial.unpack(bases[list(map(bool, windows))], [window.base for window in windows if window])
        counters, models = trial.rows.counters, self._arrivals.models[positions]
        end_at = self._stepper.group.models.end_at[models >> 1]
        ends = np.where(models & 1 == 1, end_at[:, TICK], NO_TICK)
        own = counters[bases, TICK], counters[heads, PERIOD], counters[heads, TOUCHED]
        columns = np.stack([heads, bases, *own, ends, end_at[:, PERIOD]], axis=1).tolist()
        rules, series = self._settings.time_rules, {}
        for slot, window, numbers in zip(firsts, windows, columns, strict=True):
            head, base, floor, periods, touched, end, end_periods = numbers
            stored = self._stored(slot, self._doubts, self._table.doubts)
            timeline = rules, periods, decode_doubts(stored) if stored else Doubts(), end, end_periods
            kept = rules.lateness, rules.continuous, floor, window.entries if window else []
            arguments = (*kept, *timeline, rows, head, base, head, base, touched)
            series[slot] = SeriesPlan(*arguments)
        return series

    def _stored(self, slot: int, changed: dict[int, bytes], kept: dict[int, bytes] | ByteStore) -> bytes:
        if slot in changed:
            return changed[slot]
        return b"" if slot in self._strangers else kept.get(slot) or b""

    def _window(self, slot: int) -> Window | None:
        """None where the kept readings are not for this model: the series then goes on from its head."""
        data = self._stored(slot, self._windows, self._table.windows)
        window = decode_window(data) if data and self._settings.lateness else None
        return window if window and window.fits(self._settings.dims) else None

    def _plan(self, series: SeriesPlan, position: int) -> None:
        tick, steps = series.tick_of(self._ticks[position], self._repeats[position]), len(series.steps)
        series.position = position
        refusal = series.take(Entry(tick, 0, self._times[position], *self._contents[position]))
        if len(series.steps) > steps and self._timestamps[position] > series.touched:
            series.touched = self._timestamps[position]
        if refusal is None:
            series.move_base()
        elif refusal.status == LATE and series.lateness and tick > series.too_old(series.last):
            closed = self._settings.schema.clock.label(series.floor)
            reason = "they are in the fitted history, or were taken under a shorter lateness"
            problem = Problem(outcome.LATE, f"the series' periods up to {closed} are closed: {reason}")
            series.problems[position] = problem
        else:
            series.problems[position] = self._stepper.problem(*refusal)

    def _execute(self, steps: list[Step], trial: StateRows) -> dict[int, Problem]:
        """Run the steps and collect the results of series that pass. Returns each other's first failure."""
        if not steps:
            return {}
        positions, sources, targets = (
            np.fromiter(map(attrgetter(name), steps), np.intp, len(steps))
            for name in ("position", "source", "target")
        )
        # Only a step that starts a row may use the end state: a base that began cold must stay so.
        models = self._arrivals.models[positions] & ~1 | (sources < 0)
        readings = readings_of([step.entry for step in steps], self._settings.dims, self._stepper.form.steps)
        report = self._stepper.run_planned(trial.rows, sources, targets, models, readings, models[:0])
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

    def _keep(self, series: dict[int, SeriesPlan], firsts: dict[int, int], trial: StateRows) -> None:
        # How a row's timestamp came about depends on the batches, so only a head keeps one.
        trial.rows.counters[:, TOUCHED] = -1
        _store_jumps([member.doubts for member in series.values() if member.doubts.jumps], trial)
        changed = {}
        for slot, member in series.items():
            self._problems.update(member.problems)
            doubts = encode_msgpack(member.doubts) if member.doubts else b""
            if member.steps or doubts != self._stored(slot, self._doubts, self._table.doubts):
                changed[slot], self._doubts[slot] = member, doubts
        if not changed:
            return
        heads, bases, touched = np.array([(one.head, one.base, one.touched) for one in changed.values()]).T
        windows = _windows(trial, bases, [member.entries for member in changed.values()])
        self._windows.update(zip(changed, windows, strict=True))
        trial.rows.counters[heads, TOUCHED] = touched
        self._claim.states.copy(self._claim.rows[[firsts[slot] for slot in changed]], trial, heads)


def _fill_rows(trial: StateRows, rows: PlannedRows) -> None:
    if rows.count > len(trial):
        trial.allocate(rows.count - len(trial))
        trial.unpack(np.array(list(rows.stored), np.intp), list(rows.stored.values()))
        trial.rows.counters[list(rows.last_ticks), TICK] = list(rows.last_ticks.values())


def _windows(trial: StateRows, bases: Index, entries: list[list[Entry]]) -> list[bytes]:
    pairs = zip(trial.pack(bases), entries, strict=True)
    return [encode_msgpack(Window(base, kept)) if kept else b"" for base, kept in pairs]


def _store_jumps(doubts: list[Doubts], trial: StateRows) -> None:
    """Turn the rows that jumps have saved into bytes."""
    jumps = [jump for each in doubts for jump in each.jumps if isinstance(jump.saved, Saved)]
    if jumps:
        heads, bases = np.array([jump.saved[:2] for jump in jumps]).T
        windows = _windows(trial, bases, [jump.saved.entries for jump in jumps])
        for jump, head, window in zip(jumps, trial.pack(heads), windows, strict=True):
            jump.saved = head, window
