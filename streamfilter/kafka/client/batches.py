"""Transactional record batches (message format 2), laid out by one kernel call each.

aiokafka's builder takes a call for each record, which was a fifth of a worker's time. These batches
have the same bytes. They can have no headers and no compression.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import google_crc32c
import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.layout import Bytes, Ints
from streamfilter.engine.packed import CHUNK, Packed, copy_bytes

# Base offset, length of what follows, leader epoch, format and the checksum of what follows.
_FRAME = struct.Struct(">qiibI")
# Attributes, last offset, first and latest timestamp; producer id, epoch and sequence; count.
_CHECKED = struct.Struct(">hiqqqhii")
_HEADER_BYTES = _FRAME.size + _CHECKED.size
_UNCOUNTED_BYTES = 12
_TRANSACTIONAL = 0x10
MOST_FRAMING = 32  # bytes that a record without headers adds to its key and value


@dataclass
class PlainBatch:
    """Records that are already laid out. Its methods are those that a producer calls on a `BatchBuilder`."""

    data: memoryview
    count: int
    times: tuple[int, int]  # the first and the latest

    def _set_producer_state(self, producer_id: int, epoch: int, sequence: int) -> None:
        """Finishes the header. The producer calls this once, however often it then sends the batch."""
        data, count = self.data, self.count
        producer = producer_id, epoch, sequence
        _CHECKED.pack_into(data, _FRAME.size, _TRANSACTIONAL, count - 1, *self.times, *producer, count)
        # aiokafka's own checksum is done in software, and would be a tenth of a worker's time.
        checksum = google_crc32c.value(data[_FRAME.size :])
        _FRAME.pack_into(data, 0, 0, len(data) - _UNCOUNTED_BYTES, -1, 2, checksum)

    def _build(self) -> memoryview:
        return self.data

    def size(self) -> int:
        return len(self.data)

    def record_count(self) -> int:
        return self.count

    def closed(self) -> bool:
        return True

    def close(self) -> None:
        pass


def plain_batches(
    keys: Sequence[bytes | None] | Packed,
    values: Sequence[bytes | None] | Packed,
    timestamps: Sequence[int] | Ints,
    limit: int,
) -> list[PlainBatch]:
    """The records in order. Only a batch of a single record can have more than `limit` bytes."""
    count = len(keys)
    if not count == len(values) == len(timestamps):
        raise ValueError("keys, values and timestamps must have the same length")
    keys, values, times = Packed.of(keys), Packed.of(values), np.array(timestamps, np.int64)
    size = keys.size + values.size + count * MOST_FRAMING
    # No two batches in a row would have fitted in one.
    most_batches = min(2 * size // max(limit - _HEADER_BYTES, 1) + 1, count)
    out = np.empty(size + most_batches * _HEADER_BYTES + CHUNK, np.uint8)
    batches: list[PlainBatch] = []
    start = first = 0
    while first < count:
        at = start + _HEADER_BYTES
        stop, end = _frame_records(keys.arrays, values.arrays, times, first, out, at, start + limit)
        span = int(times[first]), int(times[first:stop].max())
        batches.append(PlainBatch(out.data[start:end], stop - first, span))
        start, first = end, stop
    return batches


def warm_up() -> None:
    """Compile or load the kernel."""
    plain_batches([None], [None], [0], 0)


@inline
def _zigzag(number: int) -> np.uint64:
    return np.uint64((number << 1) ^ (number >> 63))


@inline
def _varint_size(number: int) -> int:
    rest, size = _zigzag(number), 1
    while rest > np.uint64(127):
        rest >>= np.uint64(7)
        size += 1
    return size


@inline
def _put_varint(out: Bytes, at: int, number: int) -> int:
    rest = _zigzag(number)
    while rest > np.uint64(127):
        out[unsigned(at)] = rest | np.uint64(128)
        rest >>= np.uint64(7)
        at += 1
    out[unsigned(at)] = rest
    return at + 1


@kernel
def _frame_records(
    keys: tuple[Bytes, Ints, Ints],
    values: tuple[Bytes, Ints, Ints],
    timestamps: Ints,
    first: int,
    out: Bytes,
    at: int,
    limit: int,
) -> tuple[int, int]:
    """Write records to `out[at:]`: the `first`, and as many more as end by `limit`.

    Returns the first record that is left, and the end in `out`.
    """
    for i in range(first, len(timestamps)):
        key_length, value_length = keys[2][unsigned(i)], values[2][unsigned(i)]
        key_size, value_size = max(key_length, 0), max(value_length, 0)
        delay = timestamps[unsigned(i)] - timestamps[first]
        size = 2 + _varint_size(delay) + _varint_size(i - first) + key_size + value_size
        size += _varint_size(key_length) + _varint_size(value_length)
        if i > first and at + _varint_size(size) + size > limit:
            return i, at
        at = _put_varint(out, at, size)
        out[unsigned(at)] = 0  # attributes
        at = _put_varint(out, _put_varint(out, at + 1, delay), i - first)
        at = copy_bytes(out, _put_varint(out, at, key_length), keys[0], keys[1][unsigned(i)], key_size)
        at = _put_varint(out, at, value_length)
        at = copy_bytes(out, at, values[0], values[1][unsigned(i)], value_size)
        out[unsigned(at)] = 0  # headers
        at += 1
    return len(timestamps), at
