"""Making a broker really compact a topic, and seeing that it has."""

from streamfilter.kafka.client import reader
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
        async with Connection(bootstrap).client() as client:
            batches = reader.stored_batches(client, topic, 0, 0, await reader.end_offset(client, topic, 0))
            return [(batch.is_control_batch, [record.key for record in batch]) async for batch in batches]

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
