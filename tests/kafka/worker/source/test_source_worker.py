"""A worker with a source, on a real broker."""

import json
import signal
import sys
import time

import msgpack
import pytest
from confluent_kafka import TopicPartition

from streamfilter.errors import InputError
from streamfilter.kafka.worker.source import inputs
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import Pipeline, trend
from tests.kafka.processes import START_SECONDS, wait_for
from tests.kafka.worker.source.support import by_key, passing

pytestmark = pytest.mark.kafka
slow = pytest.mark.slow

# A worker that is killed when its source has committed readings once, and has more in an open transaction.
DOOMED = """
import os, runpy, signal
from aiokafka import AIOKafkaProducer
from streamfilter.kafka.worker import task
task.FIRST_BATCH_BYTES = task.LARGEST_BATCH_BYTES = 150_000
commit, commits = AIOKafkaProducer.commit_transaction, []
async def commit_or_die(producer):
    if any(place.topic.endswith(".observations") for place in producer._txn_manager.txn_partitions):
        commits.append(producer)
        if len(commits) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
    await commit(producer)
AIOKafkaProducer.commit_transaction = commit_or_die
runpy.run_module("streamfilter", run_name="__main__")
"""


def answers(pipeline, count):
    wait_for(lambda: pipeline.judge.count(pipeline.app.results) >= count, "the results", START_SECONDS)
    return by_key(
        (m.key(), (m.partition(), m.value())) for m in pipeline.judge.messages(pipeline.app.results)
    )


def messages(metrics, pipeline, outcome):
    labels = {"topic": pipeline.topic, "outcome": outcome}
    return metrics.get_sample_value("streamfilter_source_messages_total", labels)


@slow
def test_an_unkeyed_backlog_with_workers_killed_gives_the_results_of_plain_readings(
    pipeline, broker, tmp_path
):
    pipeline.publish().source().scatter(200, hosts=50)
    for _ in range(2):
        before = pipeline.passed_on()
        assert (
            pipeline.start(launcher=(sys.executable, "-c", DOOMED)).process.wait(START_SECONDS)
            == -signal.SIGKILL
        )
        wait_for(
            lambda before=before: before < pipeline.passed_on() < len(pipeline.plain),
            "a part of the readings",
        )
    pipeline.start()
    pipeline.check()
    assert pipeline.aborted() > 0

    with Pipeline(broker, f"{pipeline.app.name}-plain", tmp_path) as plain:
        rows = tmp_path / "plain.jsonl"
        rows.write_text("".join(json.dumps({"series": key, **row}) + "\n" for key, row in pipeline.plain))
        plain.publish(pipeline.document).command("send", rows)
        plain.work_here(until=lambda: plain.drain(len(pipeline.plain)))
        assert answers(pipeline, len(pipeline.plain)) == answers(plain, len(pipeline.plain))


def test_a_backlog_far_longer_than_what_is_read_ahead_stays_in_order(pipeline, monkeypatch):
    monkeypatch.setattr(inputs, "AHEAD_RECORDS", 100)
    monkeypatch.setattr(inputs, "_SLICE", 20)
    pipeline.publish().source().scatter(200)
    metrics = pipeline.work_here(until=lambda: (pipeline.drain(), answers(pipeline, len(pipeline.plain))))
    pipeline.check()
    assert metrics.get_sample_value("streamfilter_source_readings_total", {"topic": pipeline.topic}) == 4000
    assert messages(metrics, pipeline, "read") == 2000
    assert messages(metrics, pipeline, "passed_over") == 1000
    assert messages(metrics, pipeline, "dead_letter") == len(pipeline.bad) > 0


@slow
@pytest.mark.parametrize("partitioned", [False, True])
def test_workers_share_the_work_and_hand_it_over(pipeline, partitioned):
    topics = [f"{pipeline.topic}-{letter}" for letter in "ab"]
    pipeline.publish().source(f"partitioned = {str(partitioned).lower()}", topics)
    first = pipeline.start().ready()
    with pipeline.load(topic=topics[0], by_host=partitioned):
        passing(first)
        second = pipeline.start()
        each = 4 if partitioned else 1
        wait_for(
            lambda: [w.metric("source_tasks", phase="running") for w in (first, second)] == [each] * 2,
            "shares",
        )
        first.terminate()
        passing(second)
    pipeline.scatter(20, topic=topics[1], by_host=partitioned)
    pipeline.check()
    wait_for(lambda: second.metric("source_lag_records") == 0, "no lag")


@slow
@pytest.mark.parametrize("start", ["latest", "1h"])
def test_start_holds_for_the_first_run_alone_and_added_partitions_are_read_whole(pipeline, start):
    pipeline.publish().source(f'start = "{start}"', partitions=2)
    old = json.dumps({"name": "mem", "tags": {"host": "old"}, "fields": {"used": 1}, "timestamp": 5})
    pipeline.produce([(None, old)] * 3, pipeline.topic, partition=1, timestamp=int(time.time() - 7200) * 1000)
    pipeline.start().ready().terminate()
    pipeline.judge.widen(pipeline.topic, 4)
    pipeline.new_producer()
    pipeline.scatter(20)
    pipeline.work_here()
    pipeline.check()


@slow
def test_a_reading_without_a_time_has_its_records_also_when_that_is_too_old_to_keep(pipeline):
    pipeline.publish(trend(period="1d")).source(partitions=1, rules='series = "{key}"')
    today = int(time.time()) // 86400
    for days_ago in (30, 29, 1, 0):
        pipeline.produce([("room/1", b"21.5")], pipeline.topic, timestamp=(today - days_ago) * 86_400_000)
    pipeline.work_here(until=lambda: answers(pipeline, 4))
    expected = [time.strftime("%Y-%m-%d", time.gmtime((today - ago) * 86400)) for ago in (30, 29, 1, 0)]
    assert [(row["series"], row["t"][:10]) for row in pipeline.results()] == [
        ("room/1", day) for day in expected
    ]
    assert msgpack.unpackb(pipeline.judge.messages(pipeline.app.input)[-1].value()) == {"y": 21.5}


@slow
def test_input_that_was_deleted_unread_is_refused_until_the_flag_allows_it(pipeline):
    pipeline.publish().source().scatter(5)
    pipeline.work_here()
    pipeline.produce([(None, b"never read")] * 7, pipeline.topic, partition=2)
    gone = TopicPartition(pipeline.topic, 2, pipeline.judge.ends(pipeline.topic)[2])
    next(iter(pipeline.judge.admin.delete_records([gone]).values())).result(SECONDS)
    pipeline.scatter(5)
    with pytest.raises(InputError, match=f"of {pipeline.topic}-2 were deleted .* --skip-lost-input"):
        pipeline.refused()
    metrics = pipeline.work_here(skip_lost_input=True)
    pipeline.check()
    assert metrics.get_sample_value("streamfilter_lost_records_total") >= 7


@slow
def test_a_busy_sender_whose_clock_is_behind_holds_no_other_partition_up(pipeline):
    pipeline.source(partitions=2, rules='series = "{key}"\nfields = { t = "t", y = "y" }')

    def send_behind():
        pipeline.produce([("behind", '{"t": 1, "y": 1}')], pipeline.topic, partition=0)
        return {message.key() for log in pipeline.judge.seen(pipeline.app.input).values() for message in log}

    def overtaken():
        wait_for(send_behind, "the first reading")
        pipeline.produce([("ahead", '{"t": 9, "y": 1}')], pipeline.topic, partition=1)
        wait_for(lambda: b"ahead" in send_behind(), "the later reading")

    pipeline.publish().work_here(until=overtaken)


@slow
def test_a_change_of_partitioned_is_refused(pipeline):
    pipeline.publish().source().scatter(2)
    pipeline.work_here()
    with pytest.raises(InputError, match="has been read with partitioned = false"):
        pipeline.source("partitioned = true").refused()


@slow
def test_a_topic_that_does_not_exist_is_waited_for(pipeline):
    pipeline.publish().source()
    pipeline.file.write_text(pipeline.file.read_text().replace("-metrics", "-metrix"))
    worker = pipeline.start().logged(f"did you mean '{pipeline.topic}'?", START_SECONDS)
    worker.unready(f"topic {pipeline.app.name}-metrix is missing")
    pipeline.judge.create(f"{pipeline.app.name}-metrix", 4)
    pipeline.scatter(3, topic=f"{pipeline.app.name}-metrix")
    pipeline.check()


@pytest.mark.parametrize(
    ("topics", "cause"),
    [("[]", "has no topics"), ('["a b"]', "letters, digits"), ('["{app}.results"]', "itself writes")],
)
def test_topics_that_cannot_be_read_are_refused_at_once(pipeline, topics, cause):
    pipeline.file = pipeline.folder / "source.toml"
    pipeline.file.write_text(f'topics = {topics.format(app=pipeline.app.name)}\nseries = "a"')
    with pytest.raises(InputError, match=cause):
        pipeline.refused()
