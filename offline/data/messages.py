"""From one series' stored messages to the history that its worker saw."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from offline.data.series import History, as_series
from offline.estimation.series import Series
from streamfilter.engine import DecodedHistory, decode_history, describe_state
from streamfilter.engine.layout import NO_TICK
from streamfilter.model.document import Document
from streamfilter.model.state import State

MOST_PERIODS = 200_000  # gaps included: a few readings can lie very far apart
_DOUBTED = 8  # messages at the start of a window

Message = tuple[int, int, bytes | None]  # offset, timestamp, value


class StoredSeries(NamedTuple):
    """`live` is the tick that the workers have reached."""

    history: History
    live: int | None
    start: State | None = None  # of a model that varies over time, and so must know how far along it is

    def series(self, document: Document, first: int = 0, stop: int | None = None) -> Series:
        """These rows, as estimators take them."""
        series = as_series(self.history.take(slice(first, stop)), document)
        return (
            series if self.start is None else replace(series, state=self.start.at(self.start.period + first))
        )


def read_messages(
    series: str, messages: list[Message], record: bytes | None, position: int, document: Document
) -> StoredSeries:
    """`record` is the workers' state of the series, which has taken in all below the offset `position`."""
    offsets, timestamps, values = zip(*messages, strict=True)
    decoded = decode_history(document, values, timestamps)
    ordered = _in_order(decoded)
    state = describe_state(record) if record else None
    if state and (state["period"] != document.clock.period or state["tick"] is None):
        state = None
    if state and (decoded.ticks[decoded.usable] == NO_TICK).all():
        # Such messages are numbered by the worker, and the window need not begin where it did.
        taken = int((decoded.usable & (np.array(offsets) < position)).sum())
        ordered = replace(ordered, ticks=ordered.ticks + (state["tick"] + 1 - taken))
    history = History(ordered.ticks, ordered.y, ordered.exog, ordered.obs_cov, ordered.design)
    # The window may have cut off the first period's earlier readings.
    history = history.take(slice(int(document.gathering.adds_up), history.observed_until))
    if not len(history.ticks):
        return StoredSeries(history, None)
    if not document.clock.continuous:
        history = history.take(history.ticks > history.ticks[-1] - MOST_PERIODS).with_gaps(document)
    start = _start(series, document, state, int(history.ticks[0]))
    return StoredSeries(history, state["tick"] if state else None, start)


def _start(series: str, document: Document, state: dict[str, Any] | None, tick: int) -> State | None:
    """The state before this tick, if the model's matrices depend on the period."""
    model, end = document.model, document.end
    if model.param_names or len(model.system.rows) == 1:
        return None
    period = 0
    if state:
        period = state["periods_seen"] - (state["tick"] + 1 - tick)
    elif end and end.series == series:
        period = end.state.period - (end.tick + 1 - tick)
    return model.initial_state.at(max(period, 0))


def _in_order(decoded: DecodedHistory) -> DecodedHistory:
    """A window can open on a wild time that the worker refused. Believed, it would shut out the rest."""
    rows = np.flatnonzero(decoded.usable)
    best = decoded.in_order(rows)
    readings = len(np.unique(decoded.ticks[rows])) if decoded.document.combine else len(rows)
    for first in range(1, min(_DOUBTED + 1, len(rows))):
        if 2 * len(best.ticks) >= readings:
            break
        best = max(best, decoded.in_order(rows[first:]), key=lambda each: len(each.ticks))
    return best
