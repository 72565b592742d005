"""Making a broker really compact a topic, and seeing that it has."""

from aiokafka import TopicPartition
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.memory_records import MemoryRecords

from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import run
from tests.kafka.judge import SECONDS
from tests.kafka.processes import wait_for

EAGER_COMPACTION = {
    "cleanup.policy": "compact",
    "segment.ms": "100",
    "delete.retention.ms": "100",
    "min.cleanable.dirty.ratio": "0.001",
}


def compact_until(judge, topic, condition):
    """Only closed segments are compacted, so keep writing: tombstones for a key that is not in use."""
    producer = judge.producer()

    def nudge():
        producer.produce(topic, key=b"filler", value=None, partition=0)
        producer.flush(SECONDS)
        return condition()

    wait_for(nudge, f"the compaction of {topic}")


def stored_batches(bootstrap, topic):
    """(is a control batch, keys) for each batch of partition 0. Consumers hide these."""

    async def fetch_all():
        found, offset = [], 0
        async with Connection(bootstrap).client() as client:
            await client.add_topic(topic)
            leader = client.cluster.leader_for_partition(TopicPartition(topic, 0))
            while True:  # a fetch ends with its segment
                request = FetchRequest(0, 1, 1 << 20, 0, [(topic, [(0, offset, 1 << 20)])])
                batches = MemoryRecords((await client.send(leader, request)).topics[0][1][0][-1])
                if not batches.has_next():
                    return found
                while (batch := batches.next_batch()) is not None:
                    found.append((batch.is_control_batch, [record.key for record in batch]))
                    offset = batch.next_offset

    return run(fetch_all())


def has_empty_control_batch(bootstrap, topic):
    return (True, []) in stored_batches(bootstrap, topic)


def abandon_transaction(judge, transactional_id, topic, key, value):
    """Write as an owner that dies before its commit. The transaction stays open."""
    producer = judge.producer(transactional_id=transactional_id)
    producer.init_transactions(SECONDS)
    producer.begin_transaction()
    producer.produce(topic, key=key, value=value, partition=0)
    assert producer.flush(SECONDS) == 0
