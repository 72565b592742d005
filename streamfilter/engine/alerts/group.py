"""Runs the compiled rules over the results of one group of models."""

from collections.abc import Iterator

import numpy as np

from streamfilter.engine.alerts.judge import Cases, judge_results
from streamfilter.engine.alerts.limit import Outlook
from streamfilter.engine.alerts.records import Alert, Occasion
from streamfilter.engine.alerts.scene import FACTS, Setup
from streamfilter.engine.layout import AT, MISSING, NO_TICK, STATUS, Ints
from streamfilter.engine.state.alerts import AHEAD, ALERTS, CONTINUOUS_STEPS
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper
from streamfilter.kernels.layout import SYSTEM, WORK, Array
from streamfilter.model.transforms import TRANSFORMS

_NONE, _NO_TICKS = np.empty(0, np.bool_), np.empty(0, np.int64)


class GroupJudge:
    """Good for as long as the catalog does not change."""

    def __init__(self, stepper: Stepper) -> None:
        self._group, self._form = stepper.group, stepper.form
        settings = self._group.settings
        self._clock, (m, p, _) = settings.schema.clock, settings.dims
        continuous, self._combines = self._clock.continuous, bool(settings.schema.gathering.combine)
        self._setup = Setup(
            stepper.form.offsets,
            settings.shape.place(ALERTS).start,
            TRANSFORMS.index(settings.schema.transform),
            continuous,
            not continuous and len(self._group.models.starts) == 1,
        )
        steps = CONTINUOUS_STEPS if continuous else int(self._group.alert_rules[:, AHEAD].max())
        self._outlook = Outlook(
            np.zeros((p, steps, m + 1)),
            np.zeros((p, 2, m + 1)),
            np.zeros(SYSTEM.size(settings.dims) + 1),
            np.zeros(WORK.size(settings.dims)),
        )

    def judge(self, table: SeriesTable, arrivals: Arrivals, stepped: Stepped) -> Iterator[tuple[int, Alert]]:
        """Each alert, with the position in the batch of its message."""
        group, report, sources = self._group, stepped.report, stepped.sources
        slots, count = arrivals.slots[sources], len(sources)
        rows, heads = np.full(count, -1), None
        for states, chosen, own in table.holding(ALERTS, slots):
            if states.shape == group.settings.shape:
                rows[chosen], heads = own, states.rows.heads
        if heads is None:
            return
        followed = np.append(sources[:-1] == sources[1:], False) if group.settings.lateness else _NONE
        models, stamps = arrivals.models[sources] >> 1, arrivals.timestamps
        shifts = group.models.shift_rows
        if len(shifts):
            shifts = shifts[
                np.maximum(group.models.shift_starts.searchsorted(report.notes[:, AT], "right") - 1, 0)
            ]
        stamps = stamps[sources] if len(stamps) else stamps
        opened = self._opened(arrivals, stepped)
        cases = Cases(
            rows,
            followed,
            models,
            shifts,
            stamps,
            opened,
            np.empty(count, np.int64),
            np.empty((count, FACTS)),
        )
        rules, dims = group.alert_rules, group.settings.dims
        judge_results(heads, rules, group.models.rows, self._setup, report, cases, self._outlook, dims)
        changed = np.flatnonzero(cases.changes)
        for i, series in zip(
            changed.tolist(), table.index.keys(slots[changed]) if len(changed) else (), strict=True
        ):
            tick, t = int(report.notes[i, AT]), stepped.times[i] if stepped.times else None
            t = self._clock.label(tick) if t is None else t
            numbers = report.numbers[i].tolist(), cases.facts[i].tolist(), rules[models[i], AHEAD]
            for alert in Occasion(series, t, tick, *numbers, self._form, self._clock).alerts(
                cases.changes[i]
            ):
                yield int(arrivals.positions[sources[i]]), alert

    def heard(self, arrivals: Arrivals, stepped: Stepped) -> Array:
        """(n,): whether each arrival was taken, and had a value."""
        heard = np.ones(len(arrivals.slots), np.bool_)
        if self._combines:  # where most readings have no result to go by
            heard &= ~np.isnan(arrivals.readings.y[:, : self._group.settings.dims[1]]).all(axis=1)
        else:
            heard[stepped.sources[stepped.report.notes[:, STATUS] == MISSING]] = False
        heard[list(stepped.problems)] = False
        return heard

    def _opened(self, arrivals: Arrivals, stepped: Stepped) -> Ints:
        """As `Cases.opened`."""
        readings, sources = arrivals.readings, stepped.sources
        if not self._combines:
            return _NO_TICKS
        if not len(readings.ticks):  # the end of the data has closed these periods
            return np.full(len(sources), NO_TICK)
        ticks = readings.ticks[sources]
        if len(readings.repeats):
            ticks = np.where(ticks > stepped.report.notes[:, AT], ticks, readings.repeats[sources])
        return np.where(self.heard(arrivals, stepped)[sources], ticks, NO_TICK)
