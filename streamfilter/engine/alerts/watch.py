"""The alerts of an engine's series, through all that happens to their states and models."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streamfilter.engine.alerts.group import GroupJudge
from streamfilter.engine.alerts.overdue import Fleet, find_overdue, periods_since
from streamfilter.engine.alerts.records import KINDS, Alert, endings
from streamfilter.engine.catalog import GROUP_SHIFT, MODEL_MASK, NO_ROUTE, Catalog
from streamfilter.engine.layout import Floats, Index, Ints, grow
from streamfilter.engine.state.alerts import (
    ALERTS,
    HEARD,
    HEARD_MS,
    NO_RULES,
    PHASE,
    SEEN,
    SIDE,
    SILENCE,
    VALUES,
)
from streamfilter.engine.state.rows import Shape, StateRows
from streamfilter.engine.state.table import SeriesTable
from streamfilter.engine.step.routing import find_routes
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper
from streamfilter.model.clock.clock import Clock

_NO_RULES = np.array([NO_RULES])


class Lifted(NamedTuple):
    """The alerts of the series that had one shape before a step."""

    shape: Shape
    places: Index  # (n,): among the arrivals
    parts: Floats  # (n, size)


def _parts(states: StateRows) -> Floats:
    return states.rows.heads[:, states.shape.place(ALERTS)]


class Watch:
    """Collects alerts until they are taken."""

    def __init__(self, catalog: Catalog, table: SeriesTable) -> None:
        self._catalog, self._table = catalog, table
        self._alerts: list[Alert] = []
        self._of_batch: list[tuple[int, Alert]] = []
        self.judges: dict[Stepper, GroupJudge] = {}
        # A sender's clock may lag, or its topic. So a reading also counts as no older than all before it.
        self._time_ms = self._batch_ms = -1
        self._heard_ms, self._index = np.zeros(0, np.int64), table.index

    def take(self) -> list[Alert]:
        alerts, self._alerts = self._alerts, []
        return alerts

    def lift(self, slots: Index, shape: Shape) -> list[Lifted]:
        """Take the alerts out of the rows that a step may change to this `shape`."""
        lifted = []
        for states, chosen, rows in self._table.holding(ALERTS, slots, but=shape):
            lifted.append(Lifted(states.shape, np.flatnonzero(chosen), _parts(states)[rows]))
            _parts(states)[rows] = 0.0
        return lifted

    def judge(self, stepper: Stepper, arrivals: Arrivals, stepped: Stepped, lifted: list[Lifted]) -> None:
        """After the step: put back what was `lifted`, and go through the results."""
        for one in lifted:
            self._put_back(one, arrivals, stepper.group.settings.schema.clock)
        if not stepper.group.has_alerts:
            return
        if stepper not in self.judges:
            self.judges[stepper] = GroupJudge(stepper)
        if len(stepped.sources):
            self._of_batch += self.judges[stepper].judge(self._table, arrivals, stepped)
        if len(arrivals.timestamps):
            times = np.maximum(np.maximum.accumulate(arrivals.timestamps), self._time_ms)
            heard = self.judges[stepper].heard(arrivals, stepped)
            self._heard()[arrivals.slots[heard]] = times[heard]
            self._batch_ms = max(self._batch_ms, int(times[-1]))

    def end_batch(self) -> None:
        self._time_ms = self._batch_ms
        if self._of_batch:
            self._alerts += [alert for _, alert in sorted(self._of_batch, key=itemgetter(0))]
            self._of_batch = []

    def end_all(self, slots: Index) -> None:
        """Resolve what fires for series that are about to be dropped."""
        for fleet in self._fleets(slots):
            firing = (fleet.field(SILENCE) != 0) | (fleet.field(PHASE) != 0) | (fleet.field(SIDE) != 0)
            for _, series, part, _ in fleet.each(firing, self._table.index):
                self._alerts += endings(series, part, fleet.clock)

    def check(self, now_ms: int | None, since_ms: int, clock_ms: int | None) -> None:
        """As `Engine.check_alerts`."""
        if ALERTS not in self._table.parts:
            return
        table, fleets = self._table, list(self._fleets(np.arange(len(self._table.index))))
        if now_ms is not None and fleets:
            latest = now_ms if clock_ms is None else clock_ms
            np.minimum(self._heard(), latest, out=self._heard_ms)  # a timestamp from the future hides nothing
            self._time_ms = self._batch_ms = min(max(self._time_ms, now_ms), latest)
        newest: dict[str | None, float] = {}
        for fleet in fleets:
            if now_ms is None or fleet.clock.period is None:
                believed = fleet.field(HEARD)[(fleet.field(SEEN) > 0) & ~table.in_doubt(fleet.slots)]
                newest[fleet.clock.period] = believed.max(initial=newest.get(fleet.clock.period, -np.inf))
        found: list[tuple[int, Alert]] = []
        for fleet in fleets:
            if now_ms is None or fleet.clock.period is None:
                waited = newest[fleet.clock.period] - fleet.field(HEARD)
            else:
                heard = np.maximum(self._last_heard(fleet, latest), since_ms)
                waited = np.where(heard >= 0, periods_since(heard, now_ms, fleet.clock), 0.0)
            found += find_overdue(fleet, waited, table.index)
        table.touch(np.array([slot for slot, _ in found], np.intp))
        self._alerts += sorted((alert for _, alert in found), key=itemgetter(0))

    def _heard(self) -> Ints:
        """By slot, when this engine last heard of the series; 0 if it has not."""
        if self._index is not self._table.index:  # the slots have new numbers
            self._index, self._heard_ms = self._table.index, np.zeros(0, np.int64)
        grow(self._heard_ms, len(self._index))
        return self._heard_ms

    def _last_heard(self, fleet: Fleet, latest: int) -> Ints:
        """A restored timestamp from the future counts as the `latest` at which it is first seen."""
        stamped, seen = fleet.field(HEARD_MS), self._heard_ms[fleet.slots]
        ahead = (seen <= 0) & (stamped > latest)
        self._heard_ms[fleet.slots[ahead]] = latest
        return np.where(seen > 0, seen, np.minimum(stamped, latest).astype(np.int64))

    def _put_back(self, lifted: Lifted, arrivals: Arrivals, clock: Clock) -> None:
        """A new model may have no alerts, or states by which an anomaly's baseline means nothing."""
        old, slots, parts = lifted.shape, arrivals.slots[lifted.places], lifted.parts
        dropped = np.ones(len(slots), np.bool_)
        for states, chosen, rows in self._table.holding(ALERTS, slots):
            if states.shape.core == old.core and _parts(states).shape[1] == parts.shape[1]:
                _parts(states)[rows], dropped[chosen] = parts if chosen.all() else parts[chosen], False
        if not dropped.any():
            return
        _, firsts = np.unique(slots[dropped], return_index=True)
        places = np.flatnonzero(dropped)[firsts]
        rows_now = {
            place: _parts(states)[row]
            for states, chosen, rows in self._table.holding(ALERTS, slots[places])
            if states.shape.period == old.period
            for place, row in zip(places[chosen].tolist(), rows.tolist(), strict=True)
        }
        clock = clock if clock.period == old.period else Clock(old.period)
        for place, series in zip(places.tolist(), self._table.index.keys(slots[places]), strict=True):
            part, position = parts[place], int(arrivals.positions[lifted.places[place]])
            kinds = ("anomaly",) if place in rows_now else tuple(KINDS)
            self._of_batch += [(position, one) for one in endings(series, part, clock, kinds)]
            if place in rows_now:
                rows_now[place][:VALUES] = part[:VALUES]

    def _fleets(self, slots: Index) -> Iterator[Fleet]:
        """Those of the series that keep alerts, with the rules that their models have today."""
        table = self._table
        for states, chosen, rows in table.holding(ALERTS, slots):
            own, period = slots[chosen], states.shape.period
            routes = table.routes[own] - 1
            if len(unknown := np.flatnonzero(routes == NO_ROUTE)):
                routes[unknown] = find_routes(
                    self._catalog, table, table.index.keys(own[unknown]), own[unknown], {}
                )
            numbers = routes >> GROUP_SHIFT
            for number in (
                np.unique(numbers).tolist() if numbers.min() != numbers.max() else [int(numbers[0])]
            ):
                some, group = numbers == number, self._catalog.group(number) if number >= 0 else None
                fleet = _parts(states), rows[some], own[some]
                clock = group.settings.schema.clock if group is not None else None
                if clock is None or clock.period != period:
                    group, clock = None, Clock(period)
                if group is not None and group.has_alerts:
                    yield Fleet(*fleet, group.alert_rules, (routes[some] & MODEL_MASK) >> 1, clock)
                else:
                    yield Fleet(*fleet, _NO_RULES, np.zeros(len(fleet[1]), np.int64), clock)
