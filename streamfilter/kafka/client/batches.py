"""Transactional record batches (message format 2), laid out by one kernel call each.

aiokafka's builder takes a call for each record, which was a fifth of a worker's time. These batches
have the same bytes. They can have no headers.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import google_crc32c
import numpy as np
from aiokafka import codec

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
_USUAL_BATCH_BYTES = 1 << 20
_DEFLATERS = {1: codec.gzip_encode, 2: codec.snappy_encode, 3: codec.lz4_encode, 4: codec.zstd_encode}
MOST_FRAMING = 32  # bytes that a record without headers adds to its key and value


@dataclass
class PlainBatch:
    """Records that are already laid out. Its methods are those that a producer calls on a `BatchBuilder`."""

    data: memoryview
    count: int
    times: tuple[int, int]  # the first and the latest
    compression: int = 0  # Kafka's number for a codec

    def _set_producer_state(self, producer_id: int, epoch: int, sequence: int) -> None:
        """Finishes the header. The producer calls this once, however often it then sends the batch."""
        attributes = _TRANSACTIONAL
        if self.compression:
            records = _DEFLATERS[self.compression](self.data[_HEADER_BYTES:].tobytes())
            if _HEADER_BYTES + len(records) < len(self.data):
                self.data = memoryview(bytearray(_HEADER_BYTES) + records)
                attributes |= self.compression
        data, count = self.data, self.count
        producer = producer_id, epoch, sequence
        _CHECKED.pack_into(data, _FRAME.size, attributes, count - 1, *self.times, *producer, count)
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


class Packer:
    """Lays records out as they come. Only a batch of a single record can have more than `limit` bytes."""

    def __init__(self, limit: int, compression: int = 0) -> None:
        self._limit, self._compression = limit, compression
        self._out = np.empty(CHUNK, np.uint8)  # of the last batch
        self.batches: list[PlainBatch] = []

    def add(
        self,
        keys: Sequence[bytes | None] | Packed,
        values: Sequence[bytes | None] | Packed,
        timestamps: Sequence[int] | Ints,
    ) -> None:
        count = len(keys)
        if not count == len(values) == len(timestamps):
            raise ValueError("keys, values and timestamps must have the same length")
        keys, values, times = Packed.of(keys), Packed.of(values), np.array(timestamps, np.int64)
        done = self._extend(keys, values, times, 0) if self.batches else 0
        if done == count:
            return
        most = _HEADER_BYTES + keys.size + values.size + count * MOST_FRAMING
        room = min(max(most, _USUAL_BATCH_BYTES), self._limit)
        while done < count:
            first = _HEADER_BYTES + max(keys.lengths[done], 0) + max(values.lengths[done], 0) + MOST_FRAMING
            self._out, time = np.empty(max(room, first) + CHUNK, np.uint8), int(times[done])
            self.batches.append(
                PlainBatch(self._out.data[:_HEADER_BYTES], 0, (time, time), self._compression)
            )
            done = self._extend(keys, values, times, done)

    def _extend(self, keys: Packed, values: Packed, times: Ints, done: int) -> int:
        """Fill the last batch with records from `done` on. Returns the first that is left."""
        batch, out = self.batches[-1], self._out
        so_far, limit = (batch.count, batch.times[0], len(batch.data)), min(self._limit, len(out) - CHUNK)
        stop, end = _frame_records(keys.arrays, values.arrays, times, done, so_far, out, limit)
        batch.data, batch.count = out.data[:end], batch.count + stop - done
        batch.times = batch.times[0], int(times[done:stop].max(initial=batch.times[1]))
        return stop


def plain_batches(
    keys: Sequence[bytes | None] | Packed,
    values: Sequence[bytes | None] | Packed,
    timestamps: Sequence[int] | Ints,
    limit: int,
    compression: int = 0,
) -> list[PlainBatch]:
    """The records in order, as a Packer lays them out."""
    packer = Packer(limit, compression)
    packer.add(keys, values, timestamps)
    return packer.batches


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
    so_far: tuple[int, int, int],
    out: Bytes,
    limit: int,
) -> tuple[int, int]:
    """Add records from the `first` on to the batch in `out`: as many as end by `limit`, or its only one.

    `so_far` is its count, first timestamp and size. Returns the first record that is left, and the new size.
    """
    count, began, at = so_far
    for i in range(first, len(timestamps)):
        key_length, value_length = keys[2][unsigned(i)], values[2][unsigned(i)]
        key_size, value_size = max(key_length, 0), max(value_length, 0)
        delay = timestamps[unsigned(i)] - began
        size = 2 + _varint_size(delay) + _varint_size(count) + key_size + value_size
        size += _varint_size(key_length) + _varint_size(value_length)
        if count and at + _varint_size(size) + size > limit:
            return i, at
        at = _put_varint(out, at, size)
        out[unsigned(at)] = 0  # attributes
        at = _put_varint(out, _put_varint(out, at + 1, delay), count)
        at = copy_bytes(out, _put_varint(out, at, key_length), keys[0], keys[1][unsigned(i)], key_size)
        at = _put_varint(out, at, value_length)
        at = copy_bytes(out, at, values[0], values[1][unsigned(i)], value_size)
        out[unsigned(at)] = 0  # headers
        at, count = at + 1, count + 1
    return len(timestamps), at
