"""Transactional record batches, laid out by one kernel call each.

aiokafka's builder takes a call for each record, which was a fifth of a worker's time. These batches
have the same bytes. They can have no headers and no compression.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import google_crc32c
import msgspec
import numpy as np

from streamfilter.engine.encode.template import CHUNK
from streamfilter.engine.layout import Ints
from streamfilter.kafka.client.framing import MOST_FRAMING, frame_records

# Base offset, length of what follows, leader epoch, format and the checksum of what follows.
_FRAME = struct.Struct(">qiibI")
# Attributes, last offset, first and latest timestamp; producer id, epoch and sequence; count.
_CHECKED = struct.Struct(">hiqqqhii")
_HEADER_BYTES = _FRAME.size + _CHECKED.size
_UNCOUNTED_BYTES = 12
_TRANSACTIONAL = 0x10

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
