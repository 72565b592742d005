"""A byte string for some of a table's slots, all in one array, so that compiled code can rewrite them."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import kernel
from streamfilter.compile.primitives import copy_chunk
from streamfilter.engine.layout import Bytes, Index, Ints, grow
from streamfilter.kernels.layout import Array

START, STOP = range(2)


@kernel
def _move_together(data: Array, spans: Array, order: Array) -> None:
    """To the front of `data`. `order` is that in which they lie."""
    at = 0
    for i in order:
        start, size = spans[i, START], spans[i, STOP] - spans[i, START]
        if start - at >= size:
            copy_chunk(data, at, data, start, size)
        elif start > at:
            for j in range(size):
                data[unsigned(at + j)] = data[unsigned(start + j)]
        spans[i, START], spans[i, STOP], at = at, at + size, at + size


def total_size(spans: Ints) -> int:
    return int(spans[:, STOP].sum() - spans[:, START].sum())


def _put_pairs(table: Array, slots: Index, pairs: Ints | int) -> None:
    """NumPy is several times slower with whole rows."""
    for side in (START, STOP):
        table[:, side][slots] = pairs if isinstance(pairs, int) else pairs[:, side]


class ByteStore:
    """A string's successor is written further on, or over it and its margins. False until one is written."""

    def __init__(self) -> None:
        self.data: Bytes = np.zeros(0, np.uint8)
        self._spans = np.zeros((0, 2), np.int64)
        self._margins = np.zeros((0, 2), np.int32)  # of the first so many slots; the others have none
        self._used = 0

    def __bool__(self) -> bool:
        return bool(len(self._spans))

    def get(self, slot: int) -> bytes:
        """Empty if the slot has none."""
        if slot >= len(self._spans):
            return b""
        start, stop = self._spans[slot].tolist()
        return self.data[start:stop].tobytes()

    def items(self, slots: Index) -> Iterator[tuple[int, bytes]]:
        """Those of the slots that have a string, each with it."""
        slots, data = slots[self.has(slots)], self.data.data
        for slot, (start, stop) in zip(slots.tolist(), self.spans(slots).tolist(), strict=True):
            yield slot, bytes(data[start:stop])

    def spans(self, slots: Index) -> Ints:
        """(n, 2): where each slot's string lies in `data`. Good until the next `reserve`."""
        return self.all_spans(slots).take(slots, axis=0) if self else np.zeros((len(slots), 2), np.int64)

    def all_spans(self, slots: Index) -> Ints:
        """The spans themselves, by slot, for a kernel to change. They reach at least to these `slots`."""
        grow(self._spans, slots.max(initial=0) + 1)
        return self._spans

    def margins(self, slots: Index) -> np.ndarray:
        """(n, 2): the spare bytes before and after each slot's string, which move with it."""
        grow(self._margins, slots.max(initial=0) + 1)
        return self._margins.take(slots, axis=0)

    def has(self, slots: Index) -> np.ndarray:
        """A mask of the slots that have a string."""
        spans = self.spans(slots)
        return spans[:, STOP] > spans[:, START]

    def reserve(self, size: int) -> int:
        """Make room for so many bytes, and return where it starts in `data`."""
        if self._used + size > len(self.data):
            margins = self._margins[: len(self._spans)] * (-1, 1)
            self._spans[: len(margins)] += margins
            self._used = total_size(self._spans)
            if self._used:  # in place, since fresh memory costs more in page faults than all the rest
                _move_together(self.data, self._spans, self._spans[:, START].argsort(kind="stable"))
            else:
                self._spans[:] = 0
            self._spans[: len(margins)] -= margins
            grow(self.data, self._used + self._used // 2 + 4 * size)
        return self._used

    def assign(self, slots: Index, spans: Ints | int, margins: Ints | int = 0) -> None:
        """Give the slots strings that lie in room which is `written`."""
        if not len(slots):
            return
        _put_pairs(self.all_spans(slots), slots, spans)
        if len(self._margins) or not isinstance(margins, int):
            grow(self._margins, len(self._spans))
            _put_pairs(self._margins, slots, margins)

    def written(self, stop: int) -> None:
        """The reserved room is in use up to `stop`."""
        self._used = max(self._used, stop)

    def update(self, slots: Index, strings: Sequence[bytes]) -> None:
        if joined := b"".join(strings):
            start, sizes = self.reserve(len(joined)), np.fromiter(map(len, strings), np.int64, len(strings))
            self.data[start : start + len(joined)] = np.frombuffer(joined, np.uint8)
            stops = start + sizes.cumsum()
            self.written(start + len(joined))
            self.assign(slots, np.column_stack([stops - sizes, stops]))
        elif strings:
            self.drop(slots)

    def drop(self, slots: Index) -> None:
        if self:
            self.assign(slots, 0)

    def renumber(self, kept: Index) -> None:
        """Slot `kept[i]` becomes slot i."""
        if self:
            self._spans = self.spans(kept)
        if len(self._margins):
            self._margins = self.margins(kept)
