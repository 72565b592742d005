"""The partition reader against records written by librdkafka and Java."""

import asyncio
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy
from confluent_kafka import TopicPartition as Partition

from streamfilter.kafka.client.reader import PartitionReader, end_offset, offset_at, read_to_end
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import run
from tests.kafka.compaction import (
    EAGER_COMPACTION,
    abandon_transaction,
    compact_until,
    has_empty_control_batch,
)
from tests.kafka.judge import SECONDS, Judge
from tests.support.broker import SMALL_JVM, maven_jars

pytestmark = pytest.mark.kafka

CODECS = ["gzip", "snappy", "lz4", "zstd"]


@pytest.fixture
def judge(broker):
    judge = Judge(broker)
    yield judge
    judge.close()


def with_client(broker, work):
    async def connected():
        async with Connection(broker).client() as client:
            return await work(client)

    return run(connected())


def read(broker, topic, start=None):
    async def work(client):
        return [record async for records in read_to_end(client, topic, 0, start) for record in records]

    return with_client(broker, work)


def write(producer, topic, values, **details):
    for value in values:
        producer.produce(topic, key=b"k", value=value, **details)
    assert producer.flush(SECONDS) == 0


def payloads(label, count=300):
    return [f"{label} reading {number} {'x' * 200}".encode() for number in range(count)]


@pytest.mark.parametrize("codec", CODECS)
def test_reads_what_librdkafka_compressed(broker, judge, app_name, codec):
    judge.create(app_name)
    write(judge.producer(compression_type=codec, linger_ms=200), app_name, payloads(codec))

    async def fetched_bytes(client):
        reader = PartitionReader(client, app_name, 0, 0)
        await reader.fetch()
        return reader.fetched_bytes

    assert with_client(broker, fetched_bytes) < 300 * 200 / 2
    assert [record.value for record in read(broker, app_name)] == payloads(codec)


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("javac") and shutil.which("mvn")), reason="needs a JDK and Maven")
def test_reads_what_java_compressed(broker, judge, app_name):
    judge.create(app_name)
    java = ["java", *SMALL_JVM, "-cp", f"{maven_jars()}/*", Path(__file__).with_name("Produce.java")]
    subprocess.run([*java, broker, app_name, *CODECS], check=True, capture_output=True)
    assert [record.value for record in read(broker, app_name)] == [v for c in CODECS for v in payloads(c)]


def test_any_start_and_any_slice_size_give_the_committed_records(broker, judge, app_name):
    judge.create(app_name)
    first, second = (judge.producer(transactional_id=f"{app_name}-{n}", linger_ms=100) for n in (1, 2))
    for producer in (first, second):
        producer.init_transactions(SECONDS)
    for turn in range(4):
        for producer in (first, second):
            producer.begin_transaction()
            write(producer, app_name, payloads(turn, 5))
        (first, second)[turn % 2].abort_transaction(SECONDS)
        (second, first)[turn % 2].commit_transaction(SECONDS)
    committed = [message.offset() for message in judge.messages(app_name)]
    assert len(committed) == 20

    async def work(client):
        end = await end_offset(client, app_name, 0)
        for start in range(end):
            for size in (1, 5, 7):
                reader = PartitionReader(client, app_name, 0, start)
                offsets = [record.offset async for records in reader.until(end, size) for record in records]
                assert offsets == [offset for offset in committed if offset >= start]
                assert reader.position == end

    with_client(broker, work)


def test_the_end_lies_beyond_a_transaction_that_is_still_open(broker, judge, app_name):
    judge.create(app_name)
    producer = judge.producer(transactional_id=app_name)
    producer.init_transactions(SECONDS)
    producer.begin_transaction()
    write(producer, app_name, [b"slow"])

    async def work(client):
        asyncio.get_running_loop().call_later(1.2, producer.commit_transaction, SECONDS)
        return [record.value async for records in read_to_end(client, app_name, 0) for record in records]

    assert with_client(broker, work) == [b"slow"]


def test_passes_an_empty_control_batch_that_stops_aiokafkas_consumer(broker, judge, app_name):
    judge.create(app_name, config=EAGER_COMPACTION)
    abandon_transaction(judge, app_name, app_name, b"k", b"never committed")
    judge.producer(transactional_id=app_name).init_transactions(SECONDS)
    compact_until(judge, app_name, lambda: has_empty_control_batch(broker, app_name))
    write(judge.producer(), app_name, [b"beyond"])

    assert [record.value for record in read(broker, app_name) if record.key == b"k"] == [b"beyond"]

    async def stock_consumer():
        settings = {"auto_offset_reset": "earliest", "isolation_level": "read_committed"}
        async with AIOKafkaConsumer(bootstrap_servers=broker, **settings) as consumer:
            consumer.assign([TopicPartition(app_name, 0)])
            with pytest.raises(KafkaError, match="Control batch did not contain any records"):
                await consumer.getmany(timeout_ms=SECONDS * 1000)

    run(stock_consumer())


@pytest.mark.parametrize("codec", [0, 3], ids=["plain", "lz4"])
def test_a_header_name_that_is_not_utf8_does_not_block_the_partition(broker, judge, app_name, codec):
    judge.create(app_name)

    class Latin1(str):
        """C producers take any bytes for a name; Python's have to be talked into it."""

        def encode(self, *_):
            return super().encode("latin-1")

    values = payloads("odd", 9)
    batch = _DefaultRecordBatchBuilderPy(2, codec, 0, -1, -1, -1, 1 << 20)
    for number, value in enumerate(values):
        batch.append(number, None, None, value, [(Latin1("café") if number == 4 else "café", b"1")])

    async def produce(client):
        await end_offset(client, app_name, 0)
        leader = client.cluster.leader_for_partition(TopicPartition(app_name, 0))
        topics = [(app_name, [(0, bytes(batch.build()))])]
        await client.send(leader, ProduceRequest(None, -1, SECONDS * 1000, topics))

    with_client(broker, produce)
    records = read(broker, app_name, start=2)
    assert [record.value for record in records] == values[2:]
    assert [record.headers for record in records[1:3]] == [[("café", b"1")], [("caf?", b"1")]]


@pytest.mark.parametrize("part", ["key", "value"])
def test_a_fetch_that_inflates_to_far_more_than_it_weighs_is_taken_in_pieces(broker, judge, app_name, part):
    judge.create(app_name)
    producer = judge.producer(compression_type="zstd")
    for _ in range(200):
        producer.produce(app_name, **{part: bytes(900_000)})
    assert producer.flush(SECONDS) == 0

    async def work(client):
        return sum([len(records) async for records in read_to_end(client, app_name, 0)])

    tracemalloc.start()
    try:
        assert with_client(broker, work) == 200
        assert tracemalloc.get_traced_memory()[1] < 40e6  # of 180 MB
    finally:
        tracemalloc.stop()


def test_finds_offsets_by_time_and_starts_at_the_first_that_is_left(broker, judge, app_name):
    judge.create(app_name, config={"retention.ms": "-1"})
    producer = judge.producer()
    for timestamp in (1000, 2000, 3000):
        write(producer, app_name, [b"v"], timestamp=timestamp)

    async def work(client):
        return [await offset_at(client, app_name, 0, timestamp) for timestamp in (0, 1500, 3000, 3001)]

    assert with_client(broker, work) == [0, 1, 2, 3]
    [deletion] = judge.admin.delete_records([Partition(app_name, 0, 2)]).values()
    deletion.result(SECONDS)
    assert [record.timestamp for record in read(broker, app_name)] == [3000]
