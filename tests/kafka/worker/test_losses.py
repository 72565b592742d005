"""Topics that are replaced, widened, compacted or emptied: no loss is silent, and no alarm false."""

import asyncio
import json
import logging
import time

import pytest
from confluent_kafka import TopicPartition

from streamfilter.errors import InputError
from streamfilter.kafka.client.reader import PartitionReader
from streamfilter.kafka.state import POSITION_KEY, Position
from tests.kafka.compaction import EAGER_COMPACTION, abandon_transaction, compact_until, stored_batches
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import trend
from tests.kafka.processes import wait_for

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

READING = b'{"y": 1}'
DAY_MS = 86_400_000
ALARMS = ("lost_records", "lost_series", "lost_answers", "repeated_answers", "repairs", "keyless_results")


def count(metrics, name):
    return metrics.get_sample_value(f"streamfilter_{name}_total")


def assert_healthy(metrics):
    assert not any(count(metrics, name) for name in ALARMS)


def delete_below(pipeline, topic, offset):
    [deletion] = pipeline.judge.admin.delete_records([TopicPartition(topic, 0, offset)]).values()
    deletion.result(SECONDS)


def stored_keys(pipeline, topic):
    batches = stored_batches(pipeline.connection.bootstrap_server, topic)
    return [key for control, keys in batches if not control for key in keys]


def recreate(pipeline, topic, config=None):
    pipeline.judge.close()
    pipeline.judge.delete(topic)
    pipeline.judge.create(topic, config=config)


def produce_anew(pipeline, messages, **details):
    """With a producer that knows no earlier topic of the input's name."""
    producer = pipeline.judge.producer(enable_idempotence=False, linger_ms=1000)
    for key, value in messages:
        producer.produce(pipeline.app.input, key=key, value=value, partition=0, **details)
    assert producer.flush(SECONDS) == 0


@pytest.mark.parametrize(("retention", "kept"), [(7 * DAY_MS, [3]), (-1, [30, 6, 3])])
def test_no_answer_is_stamped_so_old_that_retention_would_soon_delete_it(pipeline, retention, kept):
    outputs = pipeline.app.results, pipeline.app.dead_letters
    pipeline.judge.create(pipeline.app.input, config={"retention.ms": "-1"})
    for topic in outputs:
        pipeline.judge.create(topic, config={"retention.ms": str(retention)})
    now = int(time.time() * 1000)
    pipeline.publish()
    for days in (30, 6, 3):
        pipeline.produce([("a", READING), ("a", b"?")], timestamp=now - days * DAY_MS)
    pipeline.work_here(until=pipeline.check)
    for topic in outputs:
        stamps = [message.timestamp()[1] for message in pipeline.judge.messages(topic)]
        assert [stamp for stamp in stamps if stamp < now] == [now - days * DAY_MS for days in kept]


def test_a_recreated_input_that_has_grown_past_the_position(pipeline):
    pipeline.publish(partitions=1).send(10)
    pipeline.work_here()
    recreate(pipeline, pipeline.app.input)
    produce_anew(pipeline, [("new", READING)] * 25)
    with pytest.raises(InputError, match=r"created again .* --skip-lost-input to go on from offset 0"):
        pipeline.refused()
    pipeline.work_here(until=lambda: pipeline.drain(35), skip_lost_input=True)
    assert [result["series"] for result in pipeline.results()].count("new") == 25


def test_an_input_that_is_recreated_between_two_fetches(pipeline, monkeypatch):
    pipeline.publish(partitions=1).produce([("a", READING)] * 10)
    fetch = PartitionReader.fetch

    async def late_fetch(reader, *arguments, **settings):
        if (reader.topic, reader.position) == (pipeline.app.input, 10):
            monkeypatch.undo()
            recreate(pipeline, pipeline.app.input)
            produce_anew(pipeline, [("a", READING)] * 25)
            time.sleep(2)  # noqa: ASYNC251 (the whole worker stands still)
        await fetch(reader, *arguments, **settings)

    monkeypatch.setattr(PartitionReader, "fetch", late_fetch)
    with pytest.raises(InputError, match="created again"):
        pipeline.refused()
    assert len(pipeline.results()) == 10


def test_a_copy_of_the_input_with_the_same_offsets_is_no_loss(pipeline):
    def fill():
        produce_anew(pipeline, [("a", READING)], timestamp=now)

    now = int(time.time() * 1000)
    pipeline.publish(partitions=1)
    fill()
    pipeline.work_here(until=lambda: pipeline.drain(1))
    recreate(pipeline, pipeline.app.input)
    fill()
    produce_anew(pipeline, [("a", READING)] * 2)
    pipeline.sent = 3
    assert_healthy(pipeline.work_here(until=pipeline.check))


def test_a_series_that_added_partitions_have_moved_is_not_started_again(pipeline):
    pipeline.publish(partitions=2).produce([("a", READING)], partition=0)

    def widen():
        pipeline.drain()
        pipeline.judge.widen(pipeline.app.input, 3)
        pipeline.produce([("a", READING)], partition=1)

    with pytest.raises(InputError, match="has 3 partitions"):
        pipeline.refused(after=widen)
    assert len(pipeline.results()) == 1


def test_input_that_compaction_removed_is_counted(pipeline, caplog):
    topic = pipeline.app.input
    pipeline.judge.create(topic, config=EAGER_COMPACTION)
    pipeline.publish().produce([("a", READING), ("b", READING)] * 50)
    compact_until(pipeline.judge, topic, lambda: stored_keys(pipeline, topic).count(b"a") == 1)
    pipeline.judge.configure(topic, {"cleanup.policy": "delete"})
    end = pipeline.judge.ends(topic)[0]

    def read_all():
        wait_for(lambda: positions(pipeline)[-1:] == [end], "the end of the input")

    metrics = pipeline.work_here(until=read_all)
    pipeline.judge.read(pipeline.app.results), pipeline.judge.read(pipeline.app.dead_letters)
    assert count(metrics, "lost_records") == end - pipeline.answered() >= 98
    assert caplog.text.count("min.compaction.lag.ms") == 1


def positions(pipeline):
    records = pipeline.judge.seen(pipeline.app.state)[0]
    return [json.loads(record.value())["offset"] for record in records if record.key() == POSITION_KEY]


def test_markers_and_aborted_input_are_no_loss(pipeline):
    pipeline.publish(partitions=1)
    upstream = pipeline.judge.producer(transactional_id=f"{pipeline.app.name}-upstream")
    upstream.init_transactions(SECONDS)
    for end in (upstream.commit_transaction, upstream.abort_transaction, upstream.commit_transaction):
        upstream.begin_transaction()
        for _ in range(5):
            upstream.produce(pipeline.app.input, key="a", value=READING)
        upstream.flush(SECONDS)
        end(SECONDS)
    assert_healthy(pipeline.work_here(until=lambda: pipeline.drain(10)))


@pytest.mark.parametrize("partitions", [1, 2])
def test_records_without_keys_on_several_partitions(pipeline, caplog, partitions):
    pipeline.publish(partitions=partitions)
    for number in range(6):
        pipeline.produce([(None, b'{"series": "a", "y": 1}'), ("b", READING)], partition=number % partitions)
    metrics = pipeline.work_here()
    assert count(metrics, "keyless_results") == (6 if partitions > 1 else 0)
    assert ("key the records by series id" in caplog.text) == (partitions > 1)


def lose_states(pipeline, offset):
    """As retention does under a wrong policy, which is then put right."""
    pipeline.judge.configure(pipeline.app.state, {"cleanup.policy": "delete"})
    delete_below(pipeline, pipeline.app.state, offset)
    pipeline.judge.configure(pipeline.app.state, {"cleanup.policy": "compact"})


def test_states_that_a_wrong_policy_deleted(pipeline):
    pipeline.publish(partitions=1).produce([("quiet", READING), ("still", READING), ("busy", READING)])
    pipeline.work_here()
    end = pipeline.judge.ends(pipeline.app.state)[0]
    pipeline.produce([("busy", READING)])
    pipeline.work_here()
    lose_states(pipeline, end)
    with pytest.raises(InputError, match=r"lost 2 of its 3 series.* pass --skip-lost-state"):
        pipeline.refused()
    pipeline.produce([("busy", READING)])
    assert count(pipeline.work_here(until=pipeline.check, skip_lost_state=True), "lost_series") == 2
    pipeline.produce([("busy", READING)])
    assert_healthy(pipeline.work_here(until=pipeline.check))


def test_a_wrong_policy_that_deleted_the_position_too(pipeline):
    pipeline.publish(partitions=1).send(10)
    pipeline.work_here(until=pipeline.check)
    lose_states(pipeline, pipeline.judge.ends(pipeline.app.state)[0])
    with pytest.raises(InputError, match=r"lost its states and its position.* pass --skip-lost-state"):
        pipeline.refused()


def test_a_state_topic_that_is_deleted_under_a_worker(pipeline):
    pipeline.publish(partitions=1).produce([("quiet", READING), ("busy", READING)])

    def replace_state():
        pipeline.check()
        recreate(pipeline, pipeline.app.state, {"cleanup.policy": "compact"})

    for after in (replace_state, lambda: None):  # a restart does not forget it
        with pytest.raises(InputError, match=r"lost 2 of its 2 series.* pass --skip-lost-state"):
            pipeline.refused(after=after)
    assert len(pipeline.results()) == 2


def test_deleting_the_state_of_stopped_workers_reprocesses(pipeline, caplog):
    pipeline.publish(partitions=1).send(20)
    pipeline.work_here()
    pipeline.judge.delete(pipeline.app.state)
    assert_healthy(pipeline.work_here(until=lambda: pipeline.drain(40)))
    assert "answered again" in caplog.text


@pytest.mark.parametrize("fate", ["retention", "compaction", "erasure", "deletion"])
def test_results_that_went_the_usual_ways_are_no_loss(pipeline, fate):
    topic, judge = pipeline.app.results, pipeline.judge
    pipeline.publish(partitions=1).produce([("a", READING)] * 20 + [("a", b"?")])
    pipeline.work_here(until=pipeline.check)
    if fate == "retention":
        for output in (topic, pipeline.app.dead_letters):
            delete_below(pipeline, output, judge.ends(output)[0])
    elif fate == "deletion":
        recreate(pipeline, topic)
    else:
        judge.configure(topic, EAGER_COMPACTION)
        pipeline.produce([("a", None)] * (fate == "erasure"), topic=topic)
        left = int(fate == "compaction")
        compact_until(judge, topic, lambda: stored_keys(pipeline, topic).count(b"a") == left)
    pipeline.produce([("a", READING)])
    assert_healthy(pipeline.work_here(until=lambda: wait_for(lambda: 22 in positions(pipeline), "a commit")))


def test_series_that_were_reset_or_expired_are_no_loss(pipeline):
    app, judge = pipeline.app, pipeline.judge
    pipeline.publish(partitions=1).produce([("idle", READING)], timestamp=int(time.time() * 1000) - DAY_MS)
    pipeline.produce([(key, READING) for key in "abc"])
    pipeline.work_here(series_ttl_seconds=3600)
    pipeline.command("state", "a", "--reset")
    pipeline.command("state", "b", "--reset")
    judge.configure(app.state, EAGER_COMPACTION)
    compact_until(judge, app.state, lambda: not {b"a", b"b", b"idle"} & set(stored_keys(pipeline, app.state)))
    abandon_transaction(judge, app.transactional_id(0), app.state, b"c", None)
    for _ in range(2):
        pipeline.produce([("c", READING)])
        assert_healthy(pipeline.work_here())


def test_partitions_that_share_one_for_dead_letters(pipeline):
    pipeline.judge.create(pipeline.app.dead_letters)
    pipeline.publish(partitions=3)
    for partition in (0, 1, 0, 2):
        pipeline.produce([("a", b"?")], partition=partition)
        assert_healthy(pipeline.work_here())
    assert len(pipeline.judge.messages(pipeline.app.dead_letters)) == 4


def test_dead_letters_that_are_given_more_partitions(pipeline):
    letters = pipeline.app.dead_letters
    pipeline.judge.create(letters)
    pipeline.publish(partitions=2).produce([("a", b"?")] * 3, partition=1)
    pipeline.work_here()
    pipeline.judge.close()
    pipeline.judge.widen(letters, 2)
    pipeline.produce([("a", b"?")], partition=1)
    assert_healthy(pipeline.work_here())
    assert len(pipeline.judge.messages(letters)) == 4


def test_models_that_are_deleted_and_published_again_between_two_fetches(pipeline, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    pipeline.publish(partitions=1)
    pipeline.document = trend(obs_var=9.0)
    fetch = PartitionReader.fetch

    def publish_anew():
        pipeline.judge.delete(pipeline.app.models)
        pipeline.publish(partitions=1)

    async def late_fetch(reader, wait_seconds=0.5):
        if (reader.topic, reader.position) == (pipeline.app.models, 2) and wait_seconds > 1:
            monkeypatch.undo()
            await asyncio.to_thread(publish_anew)
        await fetch(reader, wait_seconds)

    def use_the_new_model():
        wait_for(lambda: caplog.text.count("models in force") == 2, "the new model")
        pipeline.send(20)
        pipeline.check()

    monkeypatch.setattr(PartitionReader, "fetch", late_fetch)
    pipeline.work_here(until=use_the_new_model)


def test_an_owner_in_between_that_writes_only_the_first_fields(pipeline):
    def first_fields(position):
        names = ("input", "partitions", "offset", "sequences", "earlier")
        return json.dumps({"format": 1} | {name: getattr(position, name) for name in names}).encode()

    pipeline.publish(partitions=2)
    for turn in range(4):
        pipeline.send(60, series=20 * (turn + 1))
        with pytest.MonkeyPatch.context() as patch:
            if turn % 2:
                patch.setattr(Position, "encode", first_fields)
            assert_healthy(pipeline.work_here(until=pipeline.check))
