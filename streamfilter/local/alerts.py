"""The alerts of a run: the time that its engine is told, and their file."""

import time
from collections.abc import Sequence
from itertools import chain
from typing import Any

import msgspec

from streamfilter.engine import Alert, Engine
from streamfilter.engine.alerts.records import KINDS
from streamfilter.local.outputs import Output
from streamfilter.tables import encode_rows

CHECK_SECONDS = 0.25


class AlertLayout:
    """A table has the columns of every kind."""

    names: Sequence[str] = ("series", "kind", "state", "t", *chain(*KINDS.values()), "column")

    def of_first_release(self) -> "AlertLayout":
        return self

    def lines(self, alerts: Sequence[Alert]) -> bytes:
        return b"".join(alert.to_json() + b"\n" for alert in alerts)

    def rows(self, alerts: Sequence[Alert]) -> list[list[Any]]:
        return [list(map(msgspec.json.decode(alert.to_json()).get, self.names)) for alert in alerts]

    def delimited(self, alerts: Sequence[Alert], delimiter: str) -> bytes:
        return encode_rows(self.rows(alerts), delimiter)


class Alerter:
    """A file's rows may be in any order, so only at its end is a series known to have stopped."""

    def __init__(self, engine: Engine, output: Output | None) -> None:
        self._engine, self._output = engine, output
        self._began_ms: int | None = None
        self._next_check = 0.0
        self.fired = 0

    def after_batch(self, live: bool) -> None:
        if live and (began := time.monotonic()) >= self._next_check:
            now_ms = time.time_ns() // 1_000_000
            self._began_ms = self._began_ms or now_ms
            self._engine.check_alerts(now_ms, self._began_ms)
            self._next_check = began + max(CHECK_SECONDS, 50 * (time.monotonic() - began))
        self._pass_on()

    def end_of_data(self) -> None:
        self._engine.check_alerts()
        self._pass_on()

    def _pass_on(self) -> None:
        alerts = self._engine.alerts()
        self.fired += sum(alert.state == "firing" for alert in alerts)
        if alerts and self._output:
            self._output.add(alerts)
