"""Runs the batch kernel for one group of models under a host's options."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from streamfilter.engine import layout, outcome
from streamfilter.engine.columns import Coded, taken
from streamfilter.engine.decode.readings import Readings
from streamfilter.engine.form import form_of
from streamfilter.engine.layout import (
    AT,
    DEFERRED,
    ENDLESS,
    GAP,
    HELD,
    LATE,
    PERIOD,
    STATUS,
    Batch,
    Floats,
    Index,
    Ints,
    Report,
    Rows,
)
from streamfilter.engine.model_group import ModelGroup, most_bytes
from streamfilter.engine.options import Options
from streamfilter.engine.state.learned import LEARNED
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.step.batch import step_batch
from streamfilter.engine.step.reading import Rules, Scratch
from streamfilter.errors import Problem, Problems
from streamfilter.kernels.layout import KEEP_FACTOR, STATE, UNIVARIATE, WORK
from streamfilter.limits import MAX_RECORD_BYTES
from streamfilter.model.transforms import TRANSFORMS
from streamfilter.text.durations import SECOND


class Arrivals(NamedTuple):
    """The n messages of a batch that go to one model group."""

    positions: Index  # (n,): where they are in the batch
    slots: Index  # (n,): their series in the table
    models: Ints  # (n,): as in the kernel's Batch
    timestamps: Ints  # (n,), or empty if the host has none
    readings: Readings

    def without(self, refused: Problems) -> "Arrivals":
        if not refused:
            return self
        return self.take(np.delete(np.arange(len(self.positions)), list(refused)))

    def take(self, kept: Index) -> "Arrivals":
        arrays = (array[kept] if len(array) else array for array in self[:-1])
        return Arrivals._make([*arrays, self.readings.take(kept)])


class Stepped(NamedTuple):
    """One row per result. `sources` and the keys of `problems` are positions among the arrivals."""

    sources: Index
    times: list[object] | Coded
    revisions: list[int] | int
    report: Report
    problems: Problems


def take_rows(report: Report, index: Index) -> Report:
    return Report(*(array[index] for array in report))


def joined(reports: list[Report]) -> Report:
    return Report(*map(np.concatenate, zip(*reports, strict=True)))


def merged(first: Stepped, rest: Stepped, positions: Index) -> Stepped:
    """With the `rest`, which came of the arrivals at these `positions`, in the order of the messages."""
    sources = np.concatenate([first.sources, positions[rest.sources]])
    order, times = np.argsort(sources, kind="stable"), [*first.times, *rest.times]
    revisions = np.concatenate([np.full(len(one.sources), one.revisions, np.int64) for one in (first, rest)])
    return Stepped(
        sources[order],
        taken(times, order) if len(times) == len(order) else [],
        revisions[order].tolist() if revisions.any() else 0,
        take_rows(joined([first.report, rest.report]), order),
        first.problems | {int(positions[i]): problem for i, problem in rest.problems.items()},
    )


def _toggle_held(rows: Rows, chosen: Index) -> None:
    """A row that is named twice changes once."""
    rows.counters[chosen, PERIOD] = HELD - rows.counters[chosen, PERIOD]


class Stepper:
    """`oversize` is the problem with every message, if a result or state record could be too large."""

    def __init__(self, group: ModelGroup, options: Options) -> None:
        self.group, self.options = group, options
        settings = group.settings
        dims, clock = settings.dims, settings.schema.clock
        self.form = form_of(settings.outline, options)
        self.oversize: Problem | None = None
        record = most_bytes(
            settings.shape, dims, settings.lateness, self.form.steps, settings.schema.gathering
        )
        if max(record, self.form.most_bytes) > MAX_RECORD_BYTES:
            reason = f"this model's results or states could pass {MAX_RECORD_BYTES} bytes"
            self.oversize = Problem(outcome.TOO_LARGE, f"{reason}: shorten the horizon, or drop state_cov")
        if self.form.refusal:
            self.oversize = Problem(outcome.TOO_LARGE, self.form.refusal)
        self._rules = Rules(
            periods=settings.periods,
            ordinary_gap=int(settings.time_rules.ordinary_gap),
            ticks_per_unit=float(SECOND if clock.continuous else 0),
            gate=settings.outlier_threshold,
            transform=TRANSFORMS.index(settings.schema.transform),
            factored=options.method == "square_root",
            horizon=self.form.horizon,
            interval_width=-NormalDist().inv_cdf((1 - options.level) / 2),
            at=self.form.offsets,
            learned=settings.shape.place(LEARNED).start,
            level=float(options.level),
        )
        self._planned_rules = self._rules._replace(ordinary_gap=ENDLESS)
        self._unseen_rules = self._planned_rules._replace(horizon=0)
        work = np.zeros(WORK.size(dims))
        work[UNIVARIATE], work[KEEP_FACTOR] = options.method == "univariate", self._rules.factored
        state, other = np.zeros((2, STATE.size(dims)))
        learned = np.zeros(group.models.learned.shape[1])
        self._scratch = Scratch(work, state, other, np.full(dims[2], np.nan), learned)

    def empty_report(self, count: int) -> Report:
        notes = np.empty((count, layout.NOTES), np.int64)
        return Report(notes, np.empty((count, layout.SCORES)), np.empty((count, self.form.width)))

    def _run(self, rules: Rules, rows: Rows, batch: Batch) -> Report:
        group, report = self.group, self.empty_report(len(batch.sources))
        step_batch(group.models, rules, rows, batch, self._scratch, report, group.settings.dims)
        return report

    def run_planned(
        self, rows: Rows, sources: Index, targets: Index, models: Ints, readings: Readings, timestamps: Ints
    ) -> Report:
        """Step `rows` through readings whose times are believed. The other arguments are as in `Batch`."""
        return self._run(
            self._planned_rules, rows, Batch(sources, targets, models, *readings[1:], timestamps)
        )

    def run_unseen(
        self, rows: Rows, chosen: Index, models: Ints, ticks: Ints, y: Floats, exog: Floats
    ) -> Index:
        """Likewise, in place and for the states alone. Returns the readings that were refused."""
        none = np.empty((0, 0, 0))
        batch = Batch(chosen, chosen, models, ticks, y, exog, ticks[:0], none, none, none, ticks[:0])
        return np.flatnonzero(self._run(self._unseen_rules, rows, batch).notes[:, STATUS] >= LATE)

    def step_in_order(self, table: SeriesTable, arrivals: Arrivals) -> tuple[Stepped, Index]:
        """Step each series, refusing whatever is not later than its last reading.

        Also returns the positions that are deferred: all of a series from where its time is in doubt.
        """
        _, slots, models, timestamps, readings = arrivals
        claim = table.claim(slots, self.group.settings.shape)
        rows = claim.states.rows
        if table.doubts:
            _toggle_held(rows, claim.rows[table.in_doubt(slots)])
        batch = Batch(claim.rows, claim.rows, models, *readings[1:], timestamps)
        report = self._run(self._rules, rows, batch)
        (refused,) = (report.notes[:, STATUS] >= LATE).nonzero()
        if not len(refused):
            table.commit(claim, slots)
            return Stepped(np.arange(len(slots)), readings.times, 0, report, {}), refused
        waits = report.notes[refused, STATUS] == DEFERRED
        refused, deferred = refused[~waits], refused[waits]
        _toggle_held(rows, claim.rows[deferred])
        notes = zip(refused.tolist(), report.notes[refused].tolist(), strict=True)
        problems = {position: self.problem(note[STATUS], note[AT], note[GAP]) for position, note in notes}
        sources = np.flatnonzero(report.notes[:, STATUS] < LATE)
        table.commit(claim, slots[sources])
        times = readings.take(sources).times
        return Stepped(sources, times, 0, take_rows(report, sources), problems), deferred

    def problem(self, status: int, last: int, gap: int = 0) -> Problem:
        """Why a reading was refused, for a series whose last tick is `last`."""
        settings = self.group.settings
        clock = settings.schema.clock
        if status == layout.NUMERICAL:
            reason = "the filter overflowed on this reading: check its size, and that the model is stable"
            return Problem(outcome.NUMERICAL, reason)
        if status == layout.PAST_SCHEDULE:
            reason = (
                f"the model's time-varying matrices end after {settings.periods} periods: publish longer ones"
            )
            return Problem(outcome.NO_MODEL, reason)
        at = clock.label(last)
        if status == layout.GAP_TOO_LARGE:
            unit = "seconds" if clock.continuous else "periods"
            return Problem(
                outcome.GAP_TOO_LARGE,
                f"the reading skips {clock.elapsed(gap)} {unit} after {at} and max_gap is "
                f"{clock.elapsed(settings.time_rules.gap_limit)}: check its time, or raise max_gap",
            )
        if status == layout.DUPLICATE:
            cure = (
                ""
                if settings.lateness or settings.schema.gathering
                else ": set lateness in the model to take corrections"
            )
            if not (settings.lateness or clock.continuous or settings.schema.gathering.combine):
                cure += f"{', or' if cure else ': set'} combine (--combine) for several readings in a period"
            return Problem(outcome.DUPLICATE, f"the series already has this reading, at {at}{cure}")
        cure = f"lateness is {settings.lateness}: raise it in the model to take older readings"
        return Problem(outcome.LATE, f"the series has reached {at} and {cure}")
