"""Batches laid out by the kernel are byte for byte those of aiokafka's own builder."""

import pytest
from aiokafka.producer.message_accumulator import BatchBuilder
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter.kafka.client.batches import plain_batches

PRODUCER = (2**40 + 7, 3, 12_345)
# Either side of each size at which a varint or a msgpack length grows.
SIZES = st.sampled_from([0, 1, 15, 16, 17, 57, 63, 64, 255, 256, 8191, 8192, 65_535, 65_536])
FIELDS = st.none() | st.binary(max_size=70) | SIZES.map(lambda size: (bytes(range(251)) * 300)[:size])
TIMESTAMPS = st.integers(0, 2**63 - 1) | st.integers(1_700_000_000_000, 1_700_000_000_200)


def sent(batch):
    batch._set_producer_state(*PRODUCER)
    return bytes(batch._build())


def by_aiokafka(records):
    batch = BatchBuilder(1 << 30, 0, is_transactional=1)
    for key, value, timestamp in records:
        batch.append(key=key, value=value, timestamp=timestamp)
    return sent(batch)


def check(records, limit):
    start = 0
    for batch in plain_batches(*zip(*records, strict=True), limit):
        stop = start + batch.record_count()
        assert sent(batch) == by_aiokafka(records[start:stop])
        assert stop == start + 1 or len(sent(batch)) <= limit
        assert stop == len(records) or len(by_aiokafka(records[start : stop + 1])) > limit
        start = stop
    assert start == len(records)


@settings(deadline=None, derandomize=True)
@given(st.lists(st.tuples(FIELDS, FIELDS, TIMESTAMPS), min_size=1, max_size=30), st.integers(0, 200_000))
def test_any_records_fill_each_batch_as_far_as_the_limit_allows(records, limit):
    check(records, limit)


@pytest.mark.parametrize(("count", "limit"), [(15, 100), (16, 0), (65_535, 1 << 20), (65_536, 1 << 22)])
def test_long_lists_keep_their_order(count, limit):
    check([(b"%d" % number, b"v" * (number % 40), 1000 - number % 7) for number in range(count)], limit)


def test_no_records_make_no_batch():
    assert plain_batches([], [], [], 1000) == []


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="same length"):
        plain_batches([b"key"], [], [0], 1000)
