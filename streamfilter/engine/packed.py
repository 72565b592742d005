"""Byte strings in one buffer, so that a batch of them needs no Python object for each."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.compile.primitives import copy_chunk
from streamfilter.engine.layout import Bytes, Index, Ints

NULL = -1  # the length that stands for None
CHUNK = 32  # a copy may write so many bytes past its end, which its target must have to spare


def frozen(buffer: Any) -> Bytes:
    """A read-only view. To Numba a writable array is another type, which would be compiled for again."""
    if type(buffer) is np.ndarray and buffer.dtype == np.uint8 and not buffer.flags.writeable:
        return buffer
    data = np.frombuffer(buffer, np.uint8)
    data.flags.writeable = False
    return data


class Packed:
    """Item i is `lengths[i]` bytes from `data[starts[i]]` on, or None. Kernels trust that it lies within."""

    __slots__ = ("data", "lengths", "starts")

    def __init__(self, data: Any, starts: Ints, lengths: Ints) -> None:
        self.data, self.starts, self.lengths = frozen(data), starts, lengths

    @classmethod
    def of(cls, items: "Sequence[bytes | None] | Packed") -> "Packed":
        """Raises TypeError for an item that is neither bytes nor None."""
        if isinstance(items, Packed):
            return items
        present: Any = items if all(items) else [item for item in items if item is not None]
        data, sizes = b"".join(present), np.fromiter(map(len, present), np.int64, len(present))
        if len(present) == len(items):
            return cls(data, sizes.cumsum() - sizes, sizes)
        starts, lengths = np.zeros(len(items), np.int64), np.full(len(items), NULL)
        places = np.flatnonzero([item is not None for item in items])
        starts[places], lengths[places] = sizes.cumsum() - sizes, sizes
        return cls(data, starts, lengths)

    @classmethod
    def between(cls, data: Any, offsets: np.ndarray) -> "Packed":
        """The n items that lie end to end between (n + 1,) `offsets`, as Arrow has them."""
        edges = offsets.astype(np.int64, copy=False)
        packed = cls(data, edges[:-1], edges[1:] - edges[:-1])
        if edges[0] < 0 or edges[-1] > len(packed.data) or packed.lengths.min(initial=0) < 0:
            raise ValueError("offsets must rise, and lie within the data")
        return packed

    @classmethod
    def chain(cls, parts: Sequence["Packed"]) -> "Packed":
        """The items of one or more parts, in turn."""
        if len(parts) == 1:
            return parts[0]
        shifts = np.cumsum([0, *(len(part.data) for part in parts)])
        return cls(
            np.concatenate([part.data for part in parts]),
            np.concatenate([part.starts + shift for part, shift in zip(parts, shifts, strict=False)]),
            np.concatenate([part.lengths for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, position: int) -> Any:
        start, length = self.starts[position], self.lengths[position]
        return None if length < 0 else self.data[start : start + length].tobytes()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    @property
    def arrays(self) -> tuple[Bytes, Ints, Ints]:
        """As a kernel takes it."""
        return self.data, self.starts, self.lengths

    @property
    def size(self) -> int:
        """The bytes of all items."""
        return int(np.maximum(self.lengths, 0).sum())

    def take(self, index: Index | slice) -> "Packed":
        """Some of the items, which share this buffer."""
        return Packed(self.data, self.starts[index], self.lengths[index])

    def replaced(self, positions: Index, items: "Sequence[bytes | None] | Packed") -> "Packed":
        order = np.arange(len(self))
        order[positions] = np.arange(len(self), len(self) + len(items))
        return Packed.chain([self, Packed.of(items)]).take(order)

    def copy(self) -> "Packed":
        """The same items in a buffer of their own."""
        sizes = np.maximum(self.lengths, 0)
        return Packed(self.joined(), sizes.cumsum() - sizes, self.lengths)

    def joined(self, ending: bytes = b"") -> Bytes:
        """All items end to end, each followed by `ending`."""
        size = self.size + len(ending) * len(self)
        out = np.empty(size + CHUNK, np.uint8)
        _join(*self.arrays, frozen(ending), out)
        return out[:size]

    def tolist(self) -> list[Any]:
        text, ends = self.joined().tobytes(), np.maximum(self.lengths, 0).cumsum().tolist()
        items: list[Any] = [text[start:end] for start, end in zip([0, *ends], ends, strict=False)]
        for position in np.flatnonzero(self.lengths < 0).tolist():
            items[position] = None
        return items


@inline
def copy_bytes(out: Bytes, at: int, source: Bytes, start: int, length: int) -> int:
    """Returns where the copy ends in `out`. Nothing is read past the end of `source`."""
    done, safe = 0, min(length, len(source) - start - CHUNK)
    while done < safe:
        copy_chunk(out, at + done, source, start + done, CHUNK)
        done += CHUNK
    while done < length:
        out[unsigned(at + done)] = source[unsigned(start + done)]
        done += 1
    return at + length


@inline
def word_at(data: Bytes, at: int) -> np.uint64:
    """Eight bytes as a little-endian number, which LLVM makes one load."""
    word = np.uint64(0)
    for byte in range(8):
        word |= np.uint64(data[unsigned(at + byte)]) << np.uint64(8 * byte)
    return word


@inline
def big_endian(data: Bytes, at: int, size: int) -> int:
    """Unsigned, unless it has eight bytes."""
    number = 0
    for byte in range(size):
        number = number << 8 | np.int64(data[unsigned(at + byte)])  # type: ignore[assignment]
    return number


@kernel
def _join(data: Bytes, starts: Ints, lengths: Ints, ending: Bytes, out: Bytes) -> None:
    at = 0
    for i in range(len(starts)):
        at = copy_bytes(out, at, data, starts[i], max(lengths[i], 0))
        for byte in ending:
            out[unsigned(at)] = byte
            at += 1
