"""Alerts and dead letters, as far as the page keeps them."""

import sys
from collections import OrderedDict
from itertools import islice
from typing import Any

import msgspec

from streamfilter.engine.alerts.records import KINDS
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.notices import Firing, Notice, is_alert
from streamfilter.ui.results import number
from streamfilter.ui.timeline import spell

MOST_ALERTS = 200_000  # records, and as many that are open
_PER_SERIES = 200
_TIMES = ("t", "crosses_at")
_MOST_REASONS = 50
_EXAMPLE_CHARACTERS = 1000


def describe_alert(alert: Notice) -> dict[str, Any]:
    return alert.fields | {name: spell(alert.fields.get(name)) for name in _TIMES}


class Alerts:
    """Those that are open, and each series' latest records."""

    def __init__(self) -> None:
        self.count = 0
        self.open = Firing()
        self._by_series: OrderedDict[str, list[Notice]] = OrderedDict()
        self._held = 0

    def add(self, fields: dict[str, Any]) -> bool:
        """Whether they were an alert's."""
        if not is_alert(fields):
            return False
        alert = Notice(_trimmed(fields))
        self.count += 1
        self.open.take(alert)
        if len(self.open) > MOST_ALERTS:
            self.open.popitem(last=False)
        self._remember(alert)
        return True

    def _remember(self, alert: Notice) -> None:
        series, _ = alert.incident
        before = self._by_series.pop(series, [])
        # An alert may stay open while hundreds of another kind come and go.
        still_open = [each for each in before[: 1 - _PER_SERIES] if self.open.get(each.incident) is each]
        self._by_series[series] = now = [*still_open[-len(KINDS) :], *before[1 - _PER_SERIES :], alert]
        self._held += len(now) - len(before)
        while self._held > MOST_ALERTS:
            self._held -= len(self._by_series.popitem(last=False)[1])

    def of(self, series: str) -> list[Notice]:
        return self._by_series.get(series, [])

    def firing(self, series: str) -> list[str]:
        """The kinds that are open."""
        incidents = dict.fromkeys(alert.incident for alert in self.of(series))
        return [kind for _, kind in incidents if (series, kind) in self.open]

    def newest(self, count: int) -> list[dict[str, Any]]:
        return [describe_alert(alert) for alert in islice(reversed(self.open.values()), count)]


def _trimmed(fields: dict[str, Any]) -> dict[str, Any]:
    """Those that the page shows, each of a bounded size."""
    kept = {
        "series": fields["series"][:MAX_KEY_BYTES],
        "kind": sys.intern(fields["kind"][:40]),
        "state": sys.intern(fields["state"]),
        "column": None if fields.get("column") in (None, "") else str(fields["column"])[:80],
        **{name: _time(fields.get(name)) for name in _TIMES},
        **{name: number(fields.get(name)) for name in ("value", "expected", "limit")},
    }
    return {name: cell for name, cell in kept.items() if cell is not None}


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
