"""A partition's records as columns, parsed in compiled code that checks every bound.

`PartitionReader.take` makes an object of each record, key and value, which was a quarter of a worker's time.
"""

import struct
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from aiokafka import codec, errors
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import decode_varint

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.layout import Bytes, Ints
from streamfilter.engine.packed import NULL, Packed, frozen
from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.internals import mended_name
from streamfilter.kafka.client.reader import CODEC_BITS, INFLATED_BYTES, PartitionReader, Record

# Base offset, format, attributes, first and latest timestamp, count.
_HEADER = struct.Struct(">q8xb4xh4xqq14xi")
_LOG_APPEND_TIME = 8
_INFLATERS = {1: codec.gzip_decode, 2: codec.snappy_decode, 3: codec.lz4_decode, 4: codec.zstd_decode}
_SMALLEST_RECORD = 7
_BAD = -1  # in place of a position
_OFFSET, _TIMESTAMP, _KEY, _KEY_LENGTH, _VALUE, _VALUE_LENGTH = range(6)


class _Batch(NamedTuple):
    """A batch's header, as the kernel takes it."""

    size: int  # of its records, once inflated
    records: int
    base_offset: int
    timestamp: int
    own_times: bool  # whether each record adds its own delay to that


class Records:
    """n records, whose keys and values share one buffer."""

    def __init__(self, data: Bytes, table: Ints) -> None:
        self._table = table
        self.offsets: Ints = table[_OFFSET]
        self.timestamps: Ints = table[_TIMESTAMP]
        self.keys = Packed(data, table[_KEY], table[_KEY_LENGTH])
        self.values = Packed(data, table[_VALUE], table[_VALUE_LENGTH])

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, index: int) -> Record:
        """One record with its headers, as a dead letter needs it."""
        data = self.values.data.data
        at = int(self.values.starts[index] + max(self.values.lengths[index], 0))

        def number() -> int:
            nonlocal at
            value, size = decode_varint(bytearray(data[at : at + 10]), 0)
            at += size
            return int(value)

        def field() -> bytes | None:
            nonlocal at
            length = number()
            at += max(length, 0)
            return None if length < 0 else bytes(data[at - length : at])

        headers = [(mended_name(field() or b"").decode(), field()) for _ in range(number())]
        offset, timestamp = self._table[: _TIMESTAMP + 1, index].tolist()
        return Record(offset, timestamp, self.keys[index], self.values[index], headers)

    def split(self, count: int) -> tuple["Records", "Records"]:
        """The first `count`, and the rest."""
        data = self.keys.data
        return Records(data, self._table[:, :count]), Records(data, self._table[:, count:])


class ColumnReader(PartitionReader):
    """Use `take_columns` in place of `take`, never both."""

    def __init__(self, client: Client, topic: str, partition: int, position: int) -> None:
        super().__init__(client, topic, partition, position)
        self._held: Records | None = None  # what is left of the batches that were opened
        self._held_end = position
        self._passed: deque[tuple[int, int]] = (
            deque()
        )  # as `_pass_over` got them, until the position is there

    def take_columns(self, limit: int, wanted: Callable[[Records], int] | None = None) -> Records:
        """As `take`, but it may stop early at the end of a batch, or after as many as are `wanted`."""
        began, exhausted = self.position, False
        while not self._held and not exhausted:
            exhausted = self._open_batches(limit)
        assert self._held is not None
        taken, self._held = self._held.split(
            min(wanted(self._held.split(limit)[0]), limit) if wanted else limit
        )
        if self._held:
            self.position = int(taken.offsets[-1]) + 1 if taken else began
        else:  # compaction may have removed a batch's last records
            self.position = self._held_end
        while self._passed and self._passed[0][1] <= self.position:
            self.missing -= self._passed.popleft()[0]
        # Another fetch would bring the held records a second time.
        self._taken(began, len(taken), exhausted and not self._held)
        return taken

    def _pass_over(self, count: int, end: int) -> None:
        self._passed.append((count, end))
        self.position = end

    def _open_batches(self, limit: int) -> bool:
        """Hold the records of as many batches as reach the limit. Returns whether the fetch has run out."""
        floor, count, size, exhausted = self.position, 0, 0, False
        headers: list[_Batch] = []
        bodies: list[Any] = []
        for batch, raw in self._batches:
            header, body = _opened(batch, raw)
            headers.append(header)
            bodies.append(body)
            count, size, self.position = count + header.records, size + header.size, batch.next_offset
            if count >= limit or size >= INFLATED_BYTES:
                break
        else:
            exhausted = True
        self._held, self._held_end = _parsed(headers, bodies, floor), self.position
        if self._held is None:
            raise errors.CorruptRecordException(f"{self.topic}-{self.partition} at {floor}")
        return exhausted


def _opened(batch: Any, raw: memoryview) -> tuple[_Batch, Any]:
    """The header, and the records as they are when not compressed."""
    if raw[16] < 2:
        return _upgraded(list(batch))
    base_offset, _, attributes, first, latest, count = _HEADER.unpack_from(raw)
    body: Any = raw[_HEADER.size :]
    if compression := attributes & CODEC_BITS:
        if compression not in _INFLATERS:
            raise errors.UnsupportedCodecError(f"unknown compression codec {compression}")
        body = _INFLATERS[compression](body.tobytes())
    own_times = not attributes & _LOG_APPEND_TIME
    return _Batch(len(body), max(count, 0), base_offset, first if own_times else latest, own_times), body


def _upgraded(records: list[Any]) -> tuple[_Batch, Any]:
    """Records of the formats from before Kafka 0.11, which an old log may still hold."""
    builder = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 2**31 - 1)
    base_offset = records[0].offset if records else 0
    for record in records:
        builder.append(record.offset - base_offset, record.timestamp or 0, record.key, record.value, [])
    header, body = _opened(None, memoryview(builder.build()))
    return header._replace(base_offset=base_offset), body


def _parsed(headers: list[_Batch], bodies: list[Any], floor: int) -> Records | None:
    """Those from the offset `floor` on. None if a batch is not sound."""
    data, batches = frozen(b"".join(bodies)), np.array(headers, np.int64).reshape(-1, len(_Batch._fields))
    table = np.empty((_VALUE_LENGTH + 1, min(batches[:, 1].sum(), len(data) // _SMALLEST_RECORD)), np.int64)
    count = _parse_records(data, batches, floor, table)
    return None if count == _BAD else Records(data, table[:, :count])


def warm_up() -> None:
    """Compile or load the kernel."""
    _parsed([], [], 0)


@inline
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Where the zigzag number at `at` ends, or _BAD, which it also passes on; and the number."""
    bits, shift = np.uint64(0), np.uint64(0)
    while 0 <= at < end and shift < np.uint64(64):
        byte = np.uint64(data[unsigned(at)])
        bits |= (byte & np.uint64(127)) << shift
        at, shift = at + 1, shift + np.uint64(7)
        if byte < np.uint64(128):
            return at, np.int64(bits >> np.uint64(1)) ^ -np.int64(bits & np.uint64(1))  # type: ignore[return-value]
    return _BAD, 0


@inline
def _field(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """Where the bytes with a length before them end, or _BAD; their start; and their length or NULL."""
    at, length = _varint(data, at, end)
    return _BAD if at == _BAD or length > end - at else at + max(length, 0), at, max(length, NULL)


@kernel
def _parse_records(data: Bytes, batches: Ints, floor: int, table: Ints) -> int:
    """Fill a column of `table` for each record from the offset `floor` on. Returns their count, or _BAD.

    `data` has the records of all `batches`, whose rows are as in _Batch.
    """
    count = at = any_int(0)
    for batch in range(len(batches)):
        end = min(at + batches[batch, 0], len(data))
        for _ in range(batches[batch, 1]):
            stop, at, _ = _field(data, at, end)
            at, _ = _varint(data, at, stop)  # attributes
            at, delay = _varint(data, at, stop)
            at, step = _varint(data, at, stop)
            at, key, key_length = _field(data, at, stop)
            at, value, value_length = _field(data, at, stop)
            at, headers = _varint(data, at, stop)
            while headers > 0 and at != _BAD:
                at, _, name_length = _field(data, at, stop)
                at, headers = _field(data, at if name_length != NULL else _BAD, stop)[0], headers - 1
            if at == _BAD or at != stop or headers or count >= table.shape[1]:
                return _BAD
            offset, timestamp = batches[batch, 2] + step, batches[batch, 3] + delay * batches[batch, 4]
            column = unsigned(count)
            table[_OFFSET, column], table[_TIMESTAMP, column] = offset, timestamp
            table[_KEY, column], table[_KEY_LENGTH, column] = key, key_length
            table[_VALUE, column], table[_VALUE_LENGTH, column] = value, value_length
            count += offset >= floor
        if at != end:
            return _BAD
    return count
