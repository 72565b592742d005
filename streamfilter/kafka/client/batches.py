"""Transactional record batches (message format 2), laid out by one kernel call each.

aiokafka's builder takes a call for each record, which was a fifth of a worker's time. These batches
have the same bytes. They can have no headers and no compression.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import google_crc32c
import msgspec
import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.encode.template import CHUNK, copy_bytes
from streamfilter.engine.layout import Bytes, Ints

# Base offset, length of what follows, leader epoch, format and the checksum of what follows.
_FRAME = struct.Struct(">qiibI")
# Attributes, last offset, first and latest timestamp; producer id, epoch and sequence; count.
_CHECKED = struct.Struct(">hiqqqhii")
_HEADER_BYTES = _FRAME.size + _CHECKED.size
_UNCOUNTED_BYTES = 12
_TRANSACTIONAL = 0x10
NULL = -1  # the length that stands for no key or no value
MOST_FRAMING = 32  # bytes that a record without headers adds to its key and value
_NIL, _BIN8 = 0xC0, 0xC4

_encode_into = msgspec.msgpack.Encoder().encode_into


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
    keys: Sequence[bytes | None], values: Sequence[bytes | None], timestamps: Sequence[int] | Ints, limit: int
) -> list[PlainBatch]:
    """The records in order. Only a batch of a single record can have more than `limit` bytes."""
    count = len(keys)
    if not count == len(values) == len(timestamps):
        raise ValueError("keys, values and timestamps must have the same length")
    opening = 1 if count < 16 else 3 if count < 65536 else 5  # of a msgpack array
    packed = bytearray()
    _encode_into(keys, packed)
    cursors = np.array([opening, len(packed) + opening])
    _encode_into(values, packed, -1)
    packed += bytes(CHUNK)
    text, times = np.frombuffer(packed, np.uint8), np.ascontiguousarray(timestamps, np.int64)
    size = len(text) + count * MOST_FRAMING
    # No two batches in a row would have fitted in one.
    most_batches = min(2 * size // max(limit - _HEADER_BYTES, 1) + 1, count)
    out = np.empty(size + most_batches * _HEADER_BYTES, np.uint8)
    batches: list[PlainBatch] = []
    start = 0
    while len(times):
        fitted, end = frame_records(text, cursors, times, out, start + _HEADER_BYTES, start + limit)
        batches.append(PlainBatch(out.data[start:end], fitted, (int(times[0]), int(times[:fitted].max()))))
        start, times = end, times[fitted:]
    return batches


def warm_up() -> None:
    """Compile or load the kernel."""
    plain_batches([None], [None], [0], 0)


@inline
def _binary(text: Bytes, at: int) -> tuple[int, int]:
    """Where the content of the msgpack binary or nil at `at` starts, and its length."""
    if text[at] == _NIL:
        return at + 1, NULL
    size, length = 1 << (text[at] - _BIN8), 0
    for byte in range(size):
        length = length << 8 | text[at + 1 + byte]
    return at + 1 + size, length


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
def frame_records(
    text: Bytes, cursors: Ints, timestamps: Ints, out: Bytes, at: int, limit: int
) -> tuple[int, int]:
    """Write records to `out[at:]`: the first, and as many more as end by `limit`. Returns count and end.

    `text` holds keys and values as msgpack. `cursors` are where the next of each lies, and are moved on.
    """
    for count in range(len(timestamps)):
        key, key_length = _binary(text, cursors[0])
        value, value_length = _binary(text, cursors[1])
        key_size, value_size = max(key_length, 0), max(value_length, 0)
        delay = timestamps[count] - timestamps[0]
        size = 2 + _varint_size(delay) + _varint_size(count) + key_size + value_size
        size += _varint_size(key_length) + _varint_size(value_length)
        if count and at + _varint_size(size) + size > limit:
            return count, at
        at = _put_varint(out, at, size)
        out[at] = 0  # attributes
        at = _put_varint(out, _put_varint(out, at + 1, delay), count)
        at = copy_bytes(out, _put_varint(out, at, key_length), text, key, key_size)
        at = copy_bytes(out, _put_varint(out, at, value_length), text, value, value_size)
        out[at] = 0  # headers
        at += 1
        cursors[0], cursors[1] = key + key_size, value + value_size
    return len(timestamps), at
