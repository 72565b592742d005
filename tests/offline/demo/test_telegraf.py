"""`streamfilter demo-feed`, on a real broker."""

import json
from collections import Counter

import pytest

from streamfilter.errors import InputError

pytestmark = pytest.mark.kafka


def test_a_new_topic_gets_a_past_and_a_second_feed_repeats_none_of_it(pipeline):
    for _ in range(2):
        pipeline.command("demo-feed", "--duration", "1")
    records = pipeline.judge.messages(f"{pipeline.app.name}.telegraf")
    messages = [json.loads(record.value()) for record in records]
    counts = Counter((each["tags"]["host"], each["name"]) for each in messages)
    assert (counts.pop(("api-1", "temp")), set(counts.values())) == (480, {603})
    assert len({(each["tags"]["host"], each["name"], each["timestamp"]) for each in messages}) == len(
        messages
    )
    assert {record.key() for record in records} == {None}


def test_a_topic_with_real_messages_is_left_alone(pipeline):
    topic = f"{pipeline.app.name}-metrics"
    pipeline.judge.create(topic, partitions=2)
    pipeline.produce([(None, b'{"y": 1}')], topic)
    with pytest.raises(InputError, match="holds other messages than made-up ones"):
        pipeline.command("demo-feed", "--topic", topic, "--duration", "1")
    assert len(pipeline.judge.messages(topic)) == 1
