"""The newest records of a topic, against what librdkafka reads there."""

import pytest

from streamfilter.kafka.failures import run
from streamfilter.kafka.tools import sample
from tests.kafka.judge import SECONDS

pytestmark = pytest.mark.kafka


def newest(pipeline, topic, *arguments):
    async def read():
        async with pipeline.connection.client() as client:
            return await sample.newest_records(client, topic, *arguments)

    return {number: [record.value for record in records] for number, records in run(read()).items()}


def test_a_sample_has_the_newest_committed_records_within_its_bounds(pipeline, monkeypatch):
    topic = pipeline.app.input
    pipeline.judge.create(topic, 3)
    values = [b"%0100d" % number for number in range(1000)]
    pipeline.produce([(None, value) for value in values], partition=0)
    pipeline.produce([(None, value) for value in values[:5]], partition=1)
    producer = pipeline.judge.producer(transactional_id=topic)
    producer.init_transactions(SECONDS)
    for end in (producer.abort_transaction, producer.flush):  # the second stays open
        producer.begin_transaction()
        for _ in range(50):
            producer.produce(topic, b"uncommitted", partition=0)
        producer.flush(SECONDS)
        end(SECONDS)

    assert newest(pipeline, topic, 600) == {0: values[-300:], 1: values[:5], 2: []}
    assert newest(pipeline, topic, 10, {0: 500}) == {0: values[490:500]}
    monkeypatch.setattr(sample, "MOST_BYTES", 20_000)
    [few] = newest(pipeline, topic, 600, {0: 1000}).values()
    assert few == values[-len(few) :]
    assert 200 <= len(few) <= 201
    producer.abort_transaction(SECONDS)
