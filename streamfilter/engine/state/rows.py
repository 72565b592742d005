"""The states of all series of one shape, as rows of two arrays."""

import hashlib
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.layout import (
    COUNTERS,
    NO_TICK,
    PERIOD,
    TICK,
    TOUCHED,
    UNSTARTED,
    Floats,
    Index,
    Rows,
)
from streamfilter.engine.packed import Packed
from streamfilter.engine.pages import enlarged
from streamfilter.engine.state import alerts
from streamfilter.engine.state.learned import LEARNED, is_sound, learned_size
from streamfilter.kernels.layout import RESOLVED, STATE, UNRESOLVED
from streamfilter.model.document import Document
from streamfilter.model.family import Family

_FEW_TAILS = 10_000

#: The optional parts of a row, each with the check of its stored numbers (n, length). A part starts as zeros.
PARTS = {LEARNED: is_sound, alerts.ALERTS: alerts.is_sound}


class Shape(NamedTuple):
    """What a stored state means. A series keeps its state under any model of the same shape."""

    state_dim: int
    layout: bytes  # a digest of the states' names
    transform: str | None
    period: str | None
    parts: tuple[tuple[str, int], ...] = ()  # the name and length of each optional part of a row

    @property
    def core(self) -> "Shape":
        """Between shapes with the same core, a series keeps its state and the parts that both have."""
        return self._replace(parts=())

    def place(self, part: str) -> slice:
        """Where the `part` lies in a row's head; empty if this shape lacks it."""
        start = widths(self.core)[0]
        for name, length in self.parts:
            if name == part:
                return slice(start, start + length)
            start += length
        return slice(0, 0)


@lru_cache(maxsize=256)
def _layout(family: Family, zone: str | None, gathering: str) -> bytes:
    """A season that follows the clocks of `zone` is an hour off, in summer, from one that does not.

    Nor does a state of sums, or of increases, say anything about the readings themselves.
    """
    names = [*family.state_names, *filter(None, (zone, gathering))]
    return hashlib.sha256(msgspec.msgpack.encode(names)).digest()[:6]


def shape_of(document: Document) -> Shape:
    model, zone = document.model, document.clock.timezone if document.season_shifts else None
    parts: tuple[tuple[str, int], ...] = (
        ((LEARNED, learned_size(model.obs_dim)),) if document.adaptive else ()
    )
    if document.has_alerts:
        parts += ((alerts.ALERTS, alerts.part_size(model.state_dim, model.obs_dim)),)
    layout = _layout(model.family, zone, document.gathering.name)
    return Shape(model.state_dim, layout, document.transform, document.clock.period, parts)


def widths(shape: Shape) -> tuple[int, int]:
    """The lengths of a row's head and tail."""
    dims = (shape.state_dim, 0, 0)
    settled = STATE.offset("A", dims)
    return COUNTERS + settled + sum(length for _, length in shape.parts), STATE.size(dims) - settled


def has_tail(heads: Floats) -> np.ndarray:
    in_use: np.ndarray = heads[..., COUNTERS + RESOLVED] + heads[..., COUNTERS + UNRESOLVED] > 0
    return in_use


class StateRows:
    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._clear()

    def _clear(self) -> None:
        head, tail = widths(self.shape)
        self._heads, self._tails = np.zeros((0, head)), np.zeros((0, tail))
        self._used = self._steps = self._tails_written = 0
        self._free: list[int] = []

    def __len__(self) -> int:
        return self._used - len(self._free)

    @property
    def rows(self) -> Rows:
        """Good only until the next `allocate` or `count_steps`."""
        return Rows(self._heads, self._heads.view(np.int64), self._tails)

    def allocate(self, count: int) -> Index:
        """Rows for series that have seen nothing."""
        reused = min(count, len(self._free))
        first, used = self._used, self._used + count - reused
        if used > min(len(self._heads), len(self._tails)):  # before any other change, since it may fail
            self._heads = enlarged(self._heads, used)
            if 2 * has_tail(self._heads).sum() > len(self._tails):  # a copy would hold most of them twice
                self._tails = enlarged(self._tails, len(self._heads))
            else:
                self._renew_tails()
        self._used = used
        rows = np.arange(first - reused, self._used)
        rows[:reused] = self._free[len(self._free) - reused :]
        del self._free[len(self._free) - reused :]
        self._tails_written += count
        self._heads[rows] = 0.0
        counters = self._heads.view(np.int64)
        counters[rows, TICK], counters[rows, PERIOD], counters[rows, TOUCHED] = NO_TICK, UNSTARTED, -1
        return rows

    def release(self, rows: Index) -> None:
        self._free += rows.tolist()
        if not len(self):
            self._clear()

    def count_steps(self, count: int) -> None:
        """Once per pass over the series, give back the tails of those that have left the diffuse phase."""
        self._steps += count
        if self._steps > self._used and self._tails_written > _FEW_TAILS:
            self._steps = 0
            if 2 * has_tail(self._heads).sum() < self._tails_written:
                self._renew_tails()

    def _renew_tails(self) -> None:
        # Fresh zeros take no memory until they are written.
        old, in_use = self._tails, np.flatnonzero(has_tail(self._heads[: len(self._tails)]))
        self._tails, self._tails_written = enlarged(old[:0].copy(), len(self._heads)), len(in_use)
        for rows in np.array_split(in_use, len(in_use) // _FEW_TAILS + 1):
            self._tails[rows] = old[rows]

    def pack(self, rows: Index, prefix: bytes = b"") -> list[bytes]:
        return self.packed(rows, prefix).tolist()

    def packed(self, rows: Index, prefix: bytes = b"") -> Packed:
        """Each row's head, and its tail if that is in use."""
        heads = self._heads.take(rows, axis=0)
        longer = has_tail(heads)
        short, tail = len(prefix) + 8 * self._heads.shape[1], 8 * self._tails.shape[1]
        table = np.empty((len(rows), short + tail * longer.any()), np.uint8)
        table[:, : len(prefix)] = np.frombuffer(prefix, np.uint8)
        table[:, len(prefix) : short] = heads.view(np.uint8)
        if longer.any():
            table[longer, short:] = self._tails[rows[longer]].view(np.uint8)
        return Packed(table.ravel(), table.shape[1] * np.arange(len(rows)), short + tail * longer)

    def unpack(self, rows: Index, packed: list[bytes]) -> None:
        size = self._heads.shape[1]
        heads = np.frombuffer(b"".join(item[: 8 * size] for item in packed)).reshape(-1, size)
        tails = np.frombuffer(b"".join(item[8 * size :] for item in packed))
        self._heads[rows] = heads
        self._tails[rows[has_tail(heads)]] = tails.reshape(-1, self._tails.shape[1])

    def copy(self, rows: Index, source: "StateRows", source_rows: Index) -> None:
        """The `source` has the same core. A part that it lacks stays as it is."""
        heads = source._heads[source_rows]
        if source.shape == self.shape:
            self._heads[rows] = heads
        else:
            core = widths(self.shape.core)[0]
            self._heads[rows, :core] = heads[:, :core]
            for name, _ in set(self.shape.parts).intersection(source.shape.parts):
                self._heads[rows, self.shape.place(name)] = heads[:, source.shape.place(name)]
        in_use = has_tail(heads)
        self._tails[rows[in_use]] = source._tails[source_rows[in_use]]
