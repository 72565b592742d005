"""Stored messages as data to fit, read by the engine's own rules so that a refit sees what a worker saw."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfilter.engine.decode.messages import Value
from streamfilter.engine.decode.readings import Decoder, Readings, Schema
from streamfilter.engine.layout import HUGE, NO_TICK, Floats, Ints
from streamfilter.engine.state.window import Entry, contents, merged, readings_of
from streamfilter.engine.step.routing import series_ids
from streamfilter.errors import Problems
from streamfilter.model.document import Document


@dataclass(frozen=True, eq=False)
class DecodedHistory:
    """One row per message. NaN in `obs_cov` or `design` stands for the model's own entry."""

    document: Document
    ticks: Ints  # NO_TICK for a message without a time: `in_order` numbers those
    y: Floats  # (n, p), already logs under a log transform
    exog: Floats  # (n, k)
    obs_cov: Floats | None  # (n, p, p), if any message has `obs_var`
    design: Floats | None  # (n, p, m), if any message has one
    usable: NDArray[np.bool_]  # False for a message that is a dead letter whatever came before it
    repeats: Ints | None = None  # the second tick of a local time that a clock change repeats

    @property
    def obs_var(self) -> Floats | None:
        """(n, p): the diagonal of `obs_cov`."""
        return None if self.obs_cov is None else self.obs_cov.diagonal(axis1=1, axis2=2)

    def in_order(self, rows: ArrayLike | None = None) -> "DecodedHistory":
        """The periods that an engine makes of these rows, which are one series' messages as they arrived.

        Ticks rise strictly. Late readings, duplicates and absurd gaps are left out, or put in their place
        as far as the document's `lateness` allows. Messages without a time count from 0.
        """
        index = np.arange(len(self.ticks))
        if rows is not None:
            index = index[np.asarray(rows)] if np.size(rows) else index[:0]
        readings = self._readings().take(index[self.usable[index]])
        ticks, document = readings.ticks, self.document
        if (ticks == NO_TICK).all():
            readings = readings._replace(ticks=np.arange(len(ticks)))
        elif not _is_plain(ticks, document):
            model = document.model
            dims = (model.state_dim, model.obs_dim, model.exog_dim)
            readings = readings_of(_settle(readings, document), dims, 0)
        return _history(document, readings._replace(repeats=ticks[:0]), {})

    def _readings(self) -> Readings:
        none = np.empty((0, 0, 0))
        return Readings(
            [],
            self.ticks,
            self.y,
            self.exog,
            self.ticks[:0] if self.repeats is None else self.repeats,
            none if self.obs_cov is None else self.obs_cov,
            none if self.design is None else self.design,
            none,
        )


def decode_history(
    document: Document, values: Sequence[Value], timestamps: Sequence[int] | None = None
) -> DecodedHistory:
    """Decode messages of any series that `document` serves. Record `timestamps` are in milliseconds."""
    stamps = None if timestamps is None else np.asarray(timestamps, np.int64)
    return _history(document, *Decoder(Schema.of(document)).decode(values, stamps, 0))


def message_series(
    keys: Sequence[bytes | None], values: Sequence[Value], columns: Sequence[str] = ("series",)
) -> list[bytes]:
    """The series id of each message as an engine finds it; empty where there is none."""
    return series_ids(keys, values, tuple(columns), None, {})


def _history(document: Document, readings: Readings, problems: Problems) -> DecodedHistory:
    usable = np.ones(len(readings.ticks), np.bool_)
    usable[list(problems)] = False
    usable[(np.abs(np.hstack([readings.y, readings.exog])) >= HUGE).any(axis=1)] = False
    return DecodedHistory(
        document,
        readings.ticks,
        readings.y,
        readings.exog,
        readings.obs_cov if len(readings.obs_cov) else None,
        readings.design if len(readings.design) else None,
        usable,
        readings.repeats if len(readings.repeats) else None,
    )


def _longest_step(document: Document) -> int:
    return document.gap_limit + (not document.clock.continuous)


def _is_plain(ticks: Ints, document: Document) -> bool:
    steps = np.diff(ticks)
    return bool((ticks != NO_TICK).all() and (steps > 0).all() and (steps <= _longest_step(document)).all())


def _settle(readings: Readings, document: Document) -> list[Entry]:
    entries: list[Entry] = []
    longest, ticks = _longest_step(document), readings.ticks.tolist()
    for first, second, content in zip(
        ticks, readings.repeats.tolist() or ticks, contents(readings), strict=True
    ):
        last = entries[-1].tick if entries else NO_TICK
        tick = (last + 1 if entries else 0) if first == NO_TICK else first if first > last else second
        entry = Entry(tick, 0, None, *content)
        if tick > last:
            if not entries or tick - last <= longest:
                entries.append(entry)
        elif _is_in_window(tick, entries, document):
            place = bisect_left(entries, tick, key=attrgetter("tick"))
            if entries[place].tick == tick:
                entries[place] = merged(entries[place], entry)
            else:
                entries.insert(place, entry)
    return entries


def _is_in_window(tick: int, entries: list[Entry], document: Document) -> bool:
    lateness = document.lateness
    if document.clock.continuous:
        return len(entries) <= lateness or tick > entries[-1 - lateness].tick
    return tick > entries[-1].tick - lateness
