"""Stored messages as data to fit, read by the engine's own rules so that a refit sees what a worker saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfilter.engine.decode.decoder import Decoder
from streamfilter.engine.decode.messages import Value
from streamfilter.engine.decode.raw import values_of
from streamfilter.engine.decode.readings import Readings, Schema
from streamfilter.engine.decode.series_ids import series_ids
from streamfilter.engine.layout import HUGE, Floats, Ints
from streamfilter.engine.step.gathering import Start, gathered
from streamfilter.engine.step.timeline import placed
from streamfilter.engine.time_rules import TimeRules
from streamfilter.errors import Problems
from streamfilter.model.document import Document


@dataclass(frozen=True, eq=False)
class DecodedHistory:
    """n messages as arrays, for a model of m states, p values and k regressors.

    Attributes:
        document: The model that they were read for.
        ticks: (n,) periods; the lowest int64 for a message without a time, until `in_order` numbers it.
        y: (n, p) values, NaN where missing; logs under a log transform. Under `combine` or `counter`
            they are the readings as sent, until `in_order`.
        exog: (n, k) regressors.
        obs_cov: (n, p, p), or None if no message has `obs_var`. NaN stands for the model's own entry.
        design: (n, p, m), likewise.
        usable: (n,) False for a message that is a dead letter whatever came before it.
        repeats: (n,) or None: the second tick of a local time that a clock change repeats.
        raw: (n, 2p + 1) or None: what `in_order` needs of readings that are still to be gathered.
    """

    document: Document
    ticks: Ints
    y: Floats
    exog: Floats
    obs_cov: Floats | None
    design: Floats | None
    usable: NDArray[np.bool_]
    repeats: Ints | None = None
    raw: Floats | None = None

    @property
    def obs_var(self) -> Floats | None:
        """(n, p): the diagonal of `obs_cov`."""
        return None if self.obs_cov is None else self.obs_cov.diagonal(axis1=1, axis2=2)

    def in_order(self, rows: ArrayLike | None = None) -> "DecodedHistory":
        """The periods that an engine makes of one series' messages.

        Args:
            rows: The positions of its messages as they arrived, or a mask (n,). By default, all.

        Returns:
            A row per period, in rising order. Late readings are put in their place as far as the document's
            `lateness` allows. Other late ones, duplicates and wrong times are left out, and so is all before
            an outage that makes the series start afresh. Untimed messages count from 0. Under `combine`,
            the last period is left out, as it is still open.
        """
        index = np.arange(len(self.ticks))
        if rows is not None:
            index = index[np.asarray(rows)] if np.size(rows) else index[:0]
        none = self.ticks[:0]
        given = (self.repeats, self.obs_cov, self.design, None)
        optional: list[Any] = [none if array is None else array for array in given]
        document, y = self.document, self.y if self.raw is None else self.raw
        readings = Readings([], self.ticks, y, self.exog, *optional).take(index[self.usable[index]])
        if self.raw is not None:
            readings = gathered(
                readings, Schema.of(document), TimeRules.of(document), Start(), to_the_end=False
            )[0]
        readings = placed(readings, document, document.lateness)
        return _history(document, readings._replace(repeats=none), {})


def decode_history(
    document: Document, values: Sequence[Value], timestamps: Sequence[int] | None = None
) -> DecodedHistory:
    """Read messages as an engine does, without filtering them.

    Args:
        document: The model that serves their series.
        values: n messages, as JSON, msgpack or dicts.
        timestamps: Their n records' timestamps in milliseconds, which date those without a time.

    Returns:
        A row per message. A bad one raises nothing, and is marked in `usable`.

    Example:
        >>> from streamfilter.model.document import Document
        >>> messages = [{"t": 2, "y": 7}, {"t": 1, "y": 5}, {"t": 3, "y": "high"}]
        >>> history = decode_history(Document(sf.local_level(), lateness=2), messages)
        >>> history.usable.tolist(), history.in_order().y.tolist()
        ([True, True, False], [[5.0], [7.0]])
    """
    stamps = None if timestamps is None else np.asarray(timestamps, np.int64)
    readings, problems = Decoder(Schema.of(document)).decode(values, stamps, 0)
    if document.gathering:
        return replace(
            _history(document, readings._replace(y=values_of(readings.y)), problems), raw=readings.y
        )
    return _history(document, readings, problems)


def message_series(
    keys: Sequence[bytes | None],
    values: Sequence[Value],
    columns: Sequence[str | tuple[str, ...]] = ("series",),
) -> list[bytes]:
    """Find the series of each message as an engine does.

    Args:
        keys: n record keys. A key is the series id.
        values: n messages, which are read only where the key is None or empty.
        columns: The fields that may name a series, of which the first that a message has counts.
            A tuple stands for fields that name it together.

    Returns:
        n ids in UTF-8; empty for a message that names none.
    """
    return series_ids(keys, values, tuple(columns), None, {})


def _history(document: Document, readings: Readings, problems: Problems) -> DecodedHistory:
    ticks, y, exog = readings[1:4]
    optional: list[Any] = [readings.repeats, readings.obs_cov, readings.design]
    usable = np.asarray(~(np.abs(np.hstack([y, exog])) >= HUGE).any(axis=1))
    usable[list(problems)] = False
    repeats, obs_cov, design = (array if len(array) else None for array in optional)
    return DecodedHistory(document, ticks, y, exog, obs_cov, design, usable, repeats)
