"""The compiled parser of record batches against aiokafka's, on sound and on damaged fetches."""

import asyncio
import os
import random
import struct

import google_crc32c
import pytest
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy, _DefaultRecordBatchPy
from aiokafka.record.legacy_records import _LegacyRecordBatchBuilderPy
from aiokafka.record.util import decode_varint_py

from streamfilter.kafka.client import reader as reading
from streamfilter.kafka.client.columns import ColumnReader
from streamfilter.kafka.client.reader import PartitionReader

ROUNDS = int(os.getenv("STREAMFILTER_FUZZ_ROUNDS", "1"))
APPEND_TIME, TRANSACTIONAL, CONTROL = 8, 16, 32


class Latin1(str):
    def encode(self, *_):
        return super().encode("latin-1")


def sealed(batch):
    struct.pack_into(">i", batch, 8, len(batch) - 12)
    struct.pack_into(">I", batch, 17, google_crc32c.value(bytes(batch[21:])))
    return bytes(batch)


def a_batch(base, span, records, codec=0, flags=0, producer=-1):
    builder = _DefaultRecordBatchBuilderPy(2, codec, 0, producer, 0, 0, 1 << 20)
    for record in records:
        builder.append(*record)
    batch = builder.build()
    struct.pack_into(">q4xi", batch, 0, base, 3)
    struct.pack_into(">hi", batch, 21, batch[22] | flags, span - 1)
    return sealed(batch)


def some_records(draw, steps):
    def field():
        return draw.choice([None, b"", draw.randbytes(5), bytes(200)])

    def headers():
        return [(draw.choice(["", "é", Latin1("é")]), field()) for _ in range(draw.choice([0, 0, 1, 3]))]

    return [(step, draw.choice([-1, -5, 0, 2**41 + step]), field(), field(), headers()) for step in steps]


def a_fetch(draw):
    """Its bytes, its aborted transactions, and the end of its first batch."""
    batches, aborted, base, open_ones, ends = [], [], 100, {}, []
    for _ in range(draw.randint(1, 12)):
        producer, span = draw.choice([-1, 1, 2]), draw.choice([1, 3, 40])
        if producer in open_ones and draw.random() < 0.5:
            commits, first, span = draw.random() < 0.5, open_ones.pop(producer), 1
            aborted += [] if commits else [(producer, first)]
            marker = (
                [] if commits and draw.random() < 0.3 else [(0, 5, struct.pack(">hh", 0, commits), b"", [])]
            )
            batches.append(a_batch(base, 1, marker, 0, CONTROL | TRANSACTIONAL, producer))
        else:
            steps = (
                range(span) if draw.random() < 0.6 else sorted(draw.sample(range(span), draw.randrange(span)))
            )
            flags = draw.choice([0, 0, APPEND_TIME]) | (TRANSACTIONAL if producer > 0 else 0)
            if producer > 0:
                open_ones.setdefault(producer, base)
            batches.append(a_batch(base, span, some_records(draw, steps), draw.randrange(5), flags, producer))
        ends.append(base + span)
        base += span + draw.choice([0, 0, 7])
    return b"".join(batches) + batches[0][: draw.choice([0, 5, 30])], aborted, ends[0]


@pytest.fixture
def opened(monkeypatch):
    def open_reader(kind, fetched, aborted=(), position=100):
        async def answer(*_):
            return 0, 0, 0, aborted, -1, fetched

        monkeypatch.setattr(reading, "_ask_leader", answer)
        reader = kind(None, "topic", 0, position)
        with asyncio.Runner() as runner:
            runner.get_loop().run_until_complete(reader.fetch())
        return reader

    return open_reader


def listed(records):
    each = (records[i] for i in range(len(records)))
    return [(r.offset, r.timestamp or 0, r.key, r.value, list(r.headers)) for r in each]


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_any_fetch_gives_the_records_and_positions_that_aiokafkas_parser_gives(opened, seed):
    draw, count = random.Random(seed), 0
    for _ in range(150):
        fetched, aborted, first_end = a_fetch(draw)
        position = draw.randrange(98, first_end)
        ours, judge = (opened(kind, fetched, aborted, position) for kind in (ColumnReader, PartitionReader))
        while ours.fetched_bytes:
            limit = draw.choice([1, 5, 30, 1000])
            records = ours.take_columns(limit)
            assert len(records) <= limit
            assert listed(records) == listed(judge.take(len(records) if ours.fetched_bytes else 1000))
            if ours.position == judge.position:  # else ours has passed the removed end of a batch
                assert (ours.missing, ours.last_origin) == (judge.missing, judge.last_origin)
            assert ours.position >= judge.position
            count += len(records)
        assert (ours.position, ours.missing, judge.fetched_bytes) == (judge.position, judge.missing, 0)
    assert count > 3000


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_damage_under_a_sound_checksum_is_refused_or_read_as_aiokafka_reads_it(opened, seed, monkeypatch):
    # The compiled one checks no bounds.
    monkeypatch.setattr(_DefaultRecordBatchPy._read_msg, "__defaults__", (decode_varint_py,))
    draw, refused = random.Random(seed), 0
    for _ in range(1000):
        records = [(*record[:4], [("a", b"b")]) for record in some_records(draw, range(3))]
        batch = bytearray(a_batch(100, 3, records))
        at = draw.choice(
            [draw.randrange(57, len(batch)), draw.randrange(57, 75), len(batch) - draw.randint(1, 6)]
        )
        batch[at : at + draw.choice([0, 1, 1, 999])] = draw.choice([draw.randbytes(1), b"\xfe" * 9 + b"\1"])
        batch = sealed(batch.ljust(61, b"\0"))
        try:
            expected = [record for record in _DefaultRecordBatchPy(batch) if record.offset >= 100]
        except CorruptRecordException as error:
            if "utf-8" not in str(error):
                refused += 1
                with pytest.raises(CorruptRecordException):
                    opened(ColumnReader, batch).take_columns(9)
            continue
        got = opened(ColumnReader, batch).take_columns(9)
        assert [record[2:] for record in listed(got)] == [record[2:] for record in listed(expected)]
    assert 300 < refused < 950


def test_a_wrong_checksum_is_refused(opened):
    batch = a_batch(100, 1, [(0, 5, b"key", b"value", [])]).replace(b"value", b"walue")
    with pytest.raises(CorruptRecordException):
        opened(ColumnReader, batch).take_columns(9)


@pytest.mark.parametrize("version", [0, 1])
def test_the_formats_from_before_transactions_are_read_too(opened, version):
    builder = _LegacyRecordBatchBuilderPy(version, 0, 1000)
    for offset in (100, 101):
        builder.append(offset, 7 * offset, None, b"old")
    fetched = bytes(builder.build())
    records = listed(opened(ColumnReader, fetched).take_columns(9))
    assert records == listed(opened(PartitionReader, fetched).take(9))
    assert [record[3] for record in records] == [b"old", b"old"]


def test_taking_none_leaves_the_position(opened):
    reader = opened(ColumnReader, a_batch(100, 3, some_records(random.Random(0), range(3))))
    for position in (100, 101, 102):
        assert (len(reader.take_columns(0)), reader.position) == (0, position)
        assert reader.take_columns(1).offsets.tolist() == [position]


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_taking_fewer_than_the_limit_repeats_no_record_and_miscounts_no_marker(opened, seed):
    draw = random.Random(seed)
    for _ in range(100):
        fetched, aborted, _ = a_fetch(draw)
        ours, judge = (opened(kind, fetched, aborted) for kind in (ColumnReader, PartitionReader))
        offsets = []
        while ours.fetched_bytes:  # a worker fetches again once this is 0
            records = ours.take_columns(draw.choice([5, 1000]), lambda _: draw.choice([0, 1, 20]))
            offsets += records.offsets.tolist()
            assert ours.missing >= 0
        assert offsets == [record.offset for record in judge.take(1000)]
        assert (ours.position, ours.missing) == (judge.position, judge.missing)
