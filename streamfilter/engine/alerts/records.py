"""An alert, and making one of each change of state."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.alerts import scene
from streamfilter.engine.form import Form
from streamfilter.engine.layout import Floats, plain_time
from streamfilter.engine.state.alerts import CONTINUOUS_STEPS, FIRING, JUDGED, LIMIT, PHASE, SIDE, SILENCE
from streamfilter.model.clock.ahead import times_ahead
from streamfilter.model.clock.clock import Clock

#: The fields that each kind of alert has beyond `series`, `kind`, `state` and `t`.
KINDS = {
    "anomaly": ("value", "expected", "rarity"),
    "limit": ("limit", "crosses_at", "estimate"),
    "silent": (),
}


class Alert(NamedTuple):
    """The beginning or the end of an incident.

    Attributes:
        series: The series id.
        kind: "anomaly", "limit" or "silent".
        state: "firing" or "resolved".
        t: The time, as in a result.
        facts: The other fields of its record, by name. One that does not apply is None.
    """

    series: str
    kind: str
    state: str
    t: Any
    facts: dict[str, Any]

    def to_json(self) -> bytes:
        """Its record: one line of JSON."""
        head = {"series": self.series, "kind": self.kind, "state": self.state, "t": self.t}
        return msgspec.json.encode(head | self.facts, enc_hook=plain_time)


def alert(series: bytes, kind: str, state: str, t: Any, **facts: Any) -> Alert:
    known = {name: fact for name, fact in facts.items() if not isinstance(fact, float) or math.isfinite(fact)}
    return Alert(series.decode(errors="replace"), kind, state, t, dict.fromkeys(KINDS[kind]) | known)


def endings(
    series: bytes, part: Floats, clock: Clock, kinds: tuple[str, ...] = tuple(KINDS)
) -> Iterator[Alert]:
    """Resolve those of the `kinds` that fire, with no reading to go by. This changes the series' `part`."""
    for kind, place in (("silent", SILENCE), ("anomaly", PHASE), ("limit", SIDE)):
        if kind in kinds:
            if abs(part[place]) == FIRING:
                facts = {"limit": float(part[LIMIT])} if kind == "limit" else {}
                yield alert(series, kind, "resolved", clock.label(int(part[JUDGED])), **facts)
            part[place] = 0.0


class Occasion(NamedTuple):
    """A result at which a series' alerts have changed."""

    series: bytes
    t: Any
    tick: int
    numbers: list[float]
    facts: list[float]
    ahead: float  # the model's, in ticks
    form: Form
    clock: Clock

    def alerts(self, changes: int) -> Iterator[Alert]:
        series, t, facts = self.series, self.t, self.facts
        if changes & scene.SILENT_FIRES:
            yield alert(series, "silent", "firing", self.clock.label(int(facts[scene.SILENT_AT])))
        if changes & scene.SILENT_ENDS:
            heard = int(facts[scene.HEARD_AT])
            yield alert(
                series, "silent", "resolved", t if heard == float(self.tick) else self.clock.label(heard)
            )
        if changes & (scene.ANOMALY_FIRES | scene.ANOMALY_ENDS):
            state = "firing" if changes & scene.ANOMALY_FIRES else "resolved"
            values = self._of_value(facts[scene.ANOMALY_VALUE], "value", "expected")
            yield alert(series, "anomaly", state, t, rarity=facts[scene.RARITY], **values)
        if changes & scene.LIMIT_ENDS:
            values = self._of_value(0, "estimate") if len(self.form.outline.values) == 1 else {}
            yield alert(series, "limit", "resolved", t, limit=facts[scene.OLD_LIMIT], **values)
        if changes & scene.LIMIT_FIRES:
            values = self._of_value(facts[scene.LIMIT_VALUE], "estimate")
            crossing = self._time_after(int(facts[scene.CROSSING]))
            yield alert(
                series, "limit", "firing", t, limit=facts[scene.NEW_LIMIT], crosses_at=crossing, **values
            )

    def _of_value(self, which: float, *fields: str) -> dict[str, Any]:
        names = self.form.outline.values
        numbers = {name: self.numbers[getattr(self.form.offsets, name) + int(which)] for name in fields}
        return {**numbers, "column": names[int(which)]} if len(names) > 1 else numbers

    def _time_after(self, steps: int) -> Any:
        if not steps:
            return self.t
        if self.clock.continuous:
            return self.clock.label(self.tick + round(steps * self.ahead / CONTINUOUS_STEPS))
        return times_ahead(self.clock, [self.t], np.array([self.tick]), steps)[-1]
