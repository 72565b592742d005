"""Set-ups on which a worker cannot keep its guarantee are refused, with the cure."""

import json

import pytest
from confluent_kafka import TopicPartition

from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.kafka.state import POSITION_KEY
from streamfilter.kafka.topics import App
from tests.kafka.judge import SECONDS
from tests.kafka.processes import START_SECONDS, wait_for

pytestmark = pytest.mark.kafka


def test_the_program_exits_with_2_and_one_line(pipeline):
    pipeline.judge.create(pipeline.app.state, partitions=4)
    worker = pipeline.start("--log-level", "error")
    assert worker.process.wait(START_SECONDS) == 2
    [line] = worker.log.splitlines()
    assert line.startswith(f"streamfilter: topic {pipeline.app.state} has cleanup.policy=delete")
    assert line.endswith("set cleanup.policy=compact on it")


@pytest.mark.parametrize(
    ("topic", "partitions", "config", "cure"),
    [
        ("state", 2, {"cleanup.policy": "compact,delete"}, "set cleanup.policy=compact"),
        ("models", 1, {}, "set cleanup.policy=compact"),
        ("models", 2, {"cleanup.policy": "compact"}, "delete it and publish the models again"),
        ("results", 1, {}, "raise its count to 4"),
        ("results", 4, {"max.message.bytes": "500"}, "raise its max.message.bytes"),
        ("dead_letters", 4, {"cleanup.policy": "compact"}, "set cleanup.policy=delete"),
    ],
)
def test_a_topic_with_wrong_settings(pipeline, topic, partitions, config, cure):
    pipeline.judge.create(getattr(pipeline.app, topic), partitions, config)
    with pytest.raises(InputError, match=cure):
        pipeline.refused()


@pytest.mark.parametrize("also", [(), ("state", "results")], ids=["input alone", "all topics"])
def test_a_changed_partition_count(pipeline, also):
    pipeline.publish(partitions=2).send(50)
    pipeline.work_here()
    for topic in ("input", *also):
        pipeline.judge.widen(getattr(pipeline.app, topic), 3)
    with pytest.raises(InputError, match=r"has 3 partitions but the state .* for 2, .* start a new --app"):
        pipeline.refused()
    assert pipeline.judge.ends(pipeline.app.state).get(2, 0) == 0


def test_partitions_that_are_added_while_a_worker_runs(pipeline):
    pipeline.publish(partitions=1).send(50)

    def widen():
        pipeline.drain()
        pipeline.judge.widen(pipeline.app.input, 2)

    with pytest.raises(InputError, match="has 2 partitions"):
        pipeline.refused(after=widen)


def test_an_application_that_never_ran_adapts_to_another_input(pipeline):
    pipeline.publish(partitions=2)
    pipeline.app = App(pipeline.app.name, f"{pipeline.app.name}-other")
    pipeline.judge.create(pipeline.app.input, 3)
    pipeline.send(100)

    def widened_and_drained():
        for topic in pipeline.app.outputs:
            wait_for(lambda: len(pipeline.judge.topic(topic).partitions) == 3, "more partitions")  # noqa: B023
        pipeline.drain()

    pipeline.work_here(until=widened_and_drained)
    pipeline.check()

    other, pipeline.app = pipeline.app.input, App(pipeline.app.name)
    with pytest.raises(InputError, match=f"pass --input {other}"):
        pipeline.refused()


def test_input_lost_to_retention(pipeline):
    pipeline.publish(partitions=1).send(10)
    pipeline.work_here()
    pipeline.send(30)
    [deletion] = pipeline.judge.admin.delete_records([TopicPartition(pipeline.app.input, 0, 25)]).values()
    deletion.result(SECONDS)
    with pytest.raises(InputError, match=r"offsets 10 to 24 .* pass --skip-lost-input"):
        pipeline.refused()
    metrics = pipeline.work_here(until=lambda: pipeline.drain(25), skip_lost_input=True)
    assert metrics.get_sample_value("streamfilter_lost_records_total") == 15
    assert pipeline.answered() == 25


def test_an_input_topic_that_was_recreated(pipeline):
    pipeline.publish(partitions=1).send(10)
    pipeline.work_here()
    pipeline.judge.delete(pipeline.app.input)
    with pytest.raises(InputError, match=r"ends before offset 10.* pass --skip-lost-input"):
        pipeline.refused()


def test_a_model_from_a_later_release(pipeline):
    later = json.dumps(pipeline.document.to_dict() | {"format": 99})
    pipeline.publish().produce([("*@later", later)], topic=pipeline.app.models)
    with pytest.raises(FormatTooNewError, match=r"upgrade streamfilter.*--rollback"):
        pipeline.refused()
    pipeline.command("models", "*", "--rollback")
    pipeline.send(20)
    pipeline.work_here()
    pipeline.check()


def test_a_position_from_a_later_release(pipeline):
    pipeline.publish().produce([(POSITION_KEY, b'{"format": 2}')], topic=pipeline.app.state, partition=0)
    with pytest.raises(FormatTooNewError, match="upgrade streamfilter"):
        pipeline.refused()


@pytest.mark.parametrize("damage", ["later format", "garbage"])
def test_a_state_that_cannot_be_read_until_it_is_reset(pipeline, damage):
    pipeline.publish(partitions=1).produce([("a", b'{"y": 1}')])
    pipeline.work_here()
    [record] = [m.value() for m in pipeline.judge.messages(pipeline.app.state) if m.key() == b"a"]
    damaged = record[:2] + b"\x63" + record[3:] if damage == "later format" else record[:-3]
    pipeline.produce([("a", damaged)], topic=pipeline.app.state)
    with pytest.raises(InputError, match=r"state of series 'a' .* --reset") as refusal:
        pipeline.refused()
    assert isinstance(refusal.value, FormatTooNewError) == (damage == "later format")

    pipeline.command("state", "a", "--reset")
    pipeline.produce([("a", b'{"y": 1}')])
    pipeline.work_here()
    first, afresh = pipeline.results()
    assert afresh == first


def test_a_session_timeout_that_the_broker_forbids(pipeline):
    with pytest.raises(InputError, match="does not allow this --session-timeout"):
        pipeline.publish().refused(session_seconds=0.5)
