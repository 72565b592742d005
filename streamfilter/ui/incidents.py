"""Alerts and dead letters, as far as the page keeps them."""

from collections import OrderedDict
from itertools import islice
from typing import Any

import msgspec

from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.ui.results import number
from streamfilter.ui.timeline import spell

MOST_ALERTS = 200_000  # records, and as many that are open
_PER_SERIES = 200
_MOST_REASONS = 50
_EXAMPLE_CHARACTERS = 1000


class Alert(msgspec.Struct, gc=False):
    series: str
    kind: str
    state: str
    t: Any
    crosses_at: Any
    numbers: dict[str, list[float]]


def describe_alert(alert: Alert) -> dict[str, Any]:
    times = {"t": spell(alert.t), "crosses_at": spell(alert.crosses_at)}
    return {"series": alert.series, "kind": alert.kind, **times, **alert.numbers}


class Alerts:
    """Those that are open, oldest first, and each series' latest records."""

    def __init__(self) -> None:
        self.count = 0
        self.open: OrderedDict[tuple[str, str], Alert] = OrderedDict()
        self._by_series: OrderedDict[str, list[Alert]] = OrderedDict()
        self._held = 0

    def add(self, record: dict[str, Any]) -> bool:
        """Whether the record was an alert."""
        series, kind, state = (record.get(name) for name in ("series", "kind", "state"))
        if series is None or not isinstance(kind, str) or state not in ("firing", "resolved"):
            return False
        numbers = {name: _numbers(record.get(name)) for name in ("value", "expected", "rarity", "limit")}
        times = (_time(record.get(name)) for name in ("t", "crosses_at"))
        found = {name: cells for name, cells in numbers.items() if cells}
        alert = Alert(str(series)[:MAX_KEY_BYTES], kind[:40], state, next(times), next(times), found)
        self.count += 1
        if state == "resolved":
            self.open.pop((alert.series, alert.kind), None)
        else:
            self.open.setdefault((alert.series, alert.kind), alert)
            if len(self.open) > MOST_ALERTS:
                self.open.popitem(last=False)
        self._remember(alert)
        return True

    def _remember(self, alert: Alert) -> None:
        before = self._by_series.pop(alert.series, [])
        self._by_series[alert.series] = now = [*before, alert][-_PER_SERIES:]
        self._held += len(now) - len(before)
        while self._held > MOST_ALERTS:
            self._held -= len(self._by_series.popitem(last=False)[1])

    def of(self, series: str) -> list[Alert]:
        return self._by_series.get(series, [])

    def firing(self, series: str) -> list[str]:
        """The kinds that are open."""
        kinds = dict.fromkeys(alert.kind for alert in self.of(series))
        return [kind for kind in kinds if (series, kind) in self.open]

    def newest(self, count: int) -> list[dict[str, Any]]:
        return [describe_alert(alert) for alert in islice(reversed(self.open.values()), count)]


def _numbers(cell: object) -> list[float]:
    numbers = map(number, cell[:8] if isinstance(cell, list) else [cell])
    return [each for each in numbers if each is not None]


def _time(cell: object) -> object:
    return cell[:40] if isinstance(cell, str) else cell if isinstance(cell, int | float) else None


class DeadLetters:
    """A count for each reason, and its newest example."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}
        self._examples: dict[str, dict[str, Any]] = {}

    def add(self, letter: dict[str, Any]) -> None:
        """A letter as `tail --dead-letters` prints it, or as `run --dead-letters` writes it."""
        reason = str(letter.get("exception") or "unknown")[:40]
        if reason not in self._counts and len(self._counts) >= _MOST_REASONS:
            reason = "other"
        self._counts[reason] = self._counts.get(reason, 0) + 1
        self._examples[reason] = letter

    def by_reason(self) -> list[dict[str, Any]]:
        """The most frequent first."""
        counts = sorted(self._counts.items(), key=lambda pair: (-pair[1], pair[0]))
        return [{"reason": name, "count": count, **_example(self._examples[name])} for name, count in counts]


def _example(letter: dict[str, Any]) -> dict[str, str]:
    if letter.get("topic") is not None:
        origin = f"{letter['topic']}, partition {letter.get('partition')}, offset {letter.get('offset')}"
    else:
        origin = f"{letter['input']}, line {letter.get('line')}" if letter.get("input") else ""
    parts = {"origin": origin or None} | {name: letter.get(name) for name in ("message", "key", "value")}
    return {name: _shortened(part) for name, part in parts.items() if part is not None}


def _shortened(part: object) -> str:
    text = part if isinstance(part, str) else msgspec.json.encode(part).decode()
    return text if len(text) <= _EXAMPLE_CHARACTERS else text[:_EXAMPLE_CHARACTERS] + "…"
