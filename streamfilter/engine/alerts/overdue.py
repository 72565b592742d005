"""The alerts that no reading brings: a silence, and the end of one that nothing else would end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfilter.engine.alerts.records import Alert, alert, endings
from streamfilter.engine.alerts.scene import CONFIRMED
from streamfilter.engine.keys import KeyIndex
from streamfilter.engine.layout import Floats, Index, Ints
from streamfilter.engine.state import alerts as layout
from streamfilter.engine.state.alerts import FIRING, HEARD, JUDGED, PHASE, SEEN, SIDE, SILENCE
from streamfilter.model.clock.clock import Clock


class Fleet(NamedTuple):
    """n series that have one shape and one group of models."""

    parts: Floats  # (rows, size): a view of the alerts of all series of that shape
    rows: Index  # (n,)
    slots: Index  # (n,)
    rules: Floats  # (models, rules)
    models: Ints  # (n,)
    clock: Clock

    def field(self, place: int) -> Floats:
        return np.asarray(self.parts[self.rows, place])

    def rule(self, place: int) -> Floats:
        return np.asarray(self.rules[self.models, place])

    def each(self, chosen: np.ndarray, index: KeyIndex) -> Iterator[tuple[int, bytes, Floats, Floats]]:
        """The slot, id, part and rules of the series in this mask."""
        places = np.flatnonzero(chosen)
        for i, series in zip(
            places.tolist(), index.keys(self.slots[places]) if len(places) else (), strict=True
        ):
            yield int(self.slots[i]), series, self.parts[self.rows[i]], self.rules[self.models[i]]


def periods_since(heard_ms: Ints, now_ms: int, clock: Clock) -> Floats:
    """The ticks from each timestamp until now, so counted that a reading on time is never one too many."""
    if clock.step.on_calendar:  # weekends and long months are no silence
        ticks = clock.ticks_of_timestamps(np.append(heard_ms, now_ms))
        return np.asarray(ticks[-1] - ticks[:-1], float)
    since: Floats = (now_ms - heard_ms) * 1000.0 / clock.step.length
    return since if clock.continuous else np.rint(since)


def find_overdue(fleet: Fleet, waited: Floats, index: KeyIndex) -> Iterator[tuple[int, Alert]]:
    """Each alert with its slot. Series i has had no reading for `waited[i]` ticks."""
    label, rule = fleet.clock.label, fleet.rule
    silence, firing, side = fleet.field(SILENCE), fleet.field(PHASE) == FIRING, fleet.field(SIDE)
    limit = np.where(side > 0, rule(layout.ABOVE), rule(layout.BELOW))
    for kind, withdrawn in (
        ("silent", (silence == FIRING) & np.isinf(rule(layout.SILENT_AFTER))),
        ("anomaly", firing & (rule(layout.THRESHOLD) == 0)),
        ("limit", (side != 0) & np.isinf(limit)),
    ):
        for slot, series, part, _ in fleet.each(withdrawn, index):
            yield from ((slot, one) for one in endings(series, part, fleet.clock, (kind,)))
    due = (silence != FIRING) & (fleet.field(SEEN) > 0) & (waited > rule(layout.SILENT_AFTER))
    for slot, series, part, rules in fleet.each(due, index):
        part[SILENCE] = FIRING
        yield slot, alert(series, "silent", "firing", label(part[HEARD] + rules[layout.SILENT_AFTER]))
    if fleet.clock.continuous:  # its hold counts readings
        return
    held = (fleet.field(PHASE) == FIRING) & (waited > rule(layout.HOLD) - fleet.field(layout.AGE) + CONFIRMED)
    if fleet.clock.period is None:  # each series counts its own steps, unless `silent_after` says otherwise
        held &= np.isfinite(rule(layout.SILENT_AFTER))
    for slot, series, part, rules in fleet.each(held, index):
        end = label(part[JUDGED] + max(rules[layout.HOLD] - part[layout.AGE], 0))
        part[PHASE], part[layout.AGE] = layout.FADING, 0.0
        yield slot, alert(series, "anomaly", "resolved", end)
