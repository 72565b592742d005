"""The main path: worker processes on a real broker."""

import json
import subprocess
import time
from collections import defaultdict

import msgpack
import pytest
from confluent_kafka import ConsumerGroupTopicPartitions

from streamfilter.engine import Options
from streamfilter.model.document import Document
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import origin, trend
from tests.kafka.processes import PROGRAM, json_lines, wait_for

pytestmark = pytest.mark.kafka


def by_series(results):
    grouped = defaultdict(list)
    for result in results:
        grouped[result["series"]].append(result)
    return grouped


def test_two_workers_one_killed_give_what_run_gives(pipeline):
    pipeline.publish()
    victim, survivor = (pipeline.start("--horizon", 3) for _ in range(2))
    victim.ready()
    survivor.ready()
    wait_for(lambda: len(victim.partitions()) == len(survivor.partitions()) == 2, "a fair share")
    kept = survivor.partitions()
    with pipeline.load():
        victim.working().working()
        victim.kill()
        wait_for(lambda: len(survivor.partitions()) == 4, "the takeover")
        survivor.working()
    pipeline.check(Options(horizon=3))
    assert kept < survivor.partitions()
    assert survivor.metric("restored_records_total") > 0

    rows = pipeline.folder / "rows.jsonl"
    with rows.open("w") as file:
        for message in pipeline.judge.messages(pipeline.app.input):
            if (value := message.value()) != b"{not json":
                row = json.loads(value) if value.startswith(b"{") else msgpack.unpackb(value)
                print(json.dumps({"series": message.key().decode(), **row}), file=file)
    line = [*PROGRAM, "run", pipeline.folder / "models.jsonl", rows, "--horizon", "3"]
    embedded = subprocess.run(line, capture_output=True, check=True)
    assert by_series(pipeline.results()) == by_series(json_lines(embedded.stdout))
    survivor.terminate()


def test_a_worker_waits_for_a_model_and_reports_its_work(pipeline):
    worker = pipeline.start("--encoding", "json", "--compression", "zstd", "--log-format", "json")
    worker.logged("waiting for a model", seconds=240)
    pipeline.send(500)
    wait_for(lambda: worker.metric("lag_records") == 500, "the backlog to show")
    assert worker.get("/livez") == (200, "ok\n")
    worker.unready("waiting for a model")
    assert pipeline.answered() == 0

    pipeline.publish().check(Options(encoding="json"))
    wait_for(lambda: worker.metric("end_to_end_latency_seconds_count") == 500, "the count")
    letters = pipeline.judge.count(pipeline.app.dead_letters)
    assert (
        worker.metric("records_total", outcome="dead_letter")
        == worker.metric("dead_letters_total")
        == letters
    )
    assert worker.metric("records_total") == 500
    assert worker.metric("commit_latency_seconds_count") >= 4
    assert (worker.metric("series_held"), worker.metric("lag_records")) == (40, 0)
    assert worker.metric("model_info", model="trend", version=pipeline.document.version) == 1
    results = [json.loads(message.value()) for message in pipeline.judge.messages(pipeline.app.results)]
    logliks = [result["loglik"] for result in results if result["status"] == "ok"]
    assert worker.metric("model_readings_total") == len(logliks)
    assert worker.metric("model_mean_loglik") == pytest.approx(sum(logliks) / len(logliks), rel=0.1)

    def group_offsets():
        group = [ConsumerGroupTopicPartitions(pipeline.app.name)]
        [answer] = pipeline.judge.admin.list_consumer_group_offsets(group).values()
        return {where.partition: where.offset for where in answer.result(SECONDS).topic_partitions}

    wait_for(lambda: group_offsets() == pipeline.judge.ends(pipeline.app.input), "lag tools to see no lag")
    worker.terminate()
    events = json_lines(worker.log)
    assert {event["partition"] for event in events if "restored" in event["message"]} == {0, 1, 2, 3}


def test_a_dead_letter_keeps_the_record_and_names_its_origin(pipeline):
    pipeline.publish(trend(series="known-*", max_gap=100), partitions=2).start()
    good = [(b"known-1", b'{"t": 5, "y": 1}'), (b"known-1", b'{"t": 6, "y": 2}')]
    bad = {
        "malformed": (b"known-1", b"\xc1"),
        "invalid_value": (b"known-1", b'{"t": 7, "y": "high"}'),
        "too_large": (b"known-1", b'{"y": 1, "note": "%s"}' % (b"x" * 600_000)),
        "no_model": (b"stranger", b'{"y": 1}'),
        "late": (b"known-1", b'{"t": 1, "y": 1}'),
        "duplicate": (b"known-1", b'{"t": 6, "y": 9}'),
        "gap_too_large": (b"known-1", b'{"t": 5000, "y": 1}'),
    }
    timestamp = int(time.time() * 1000) - 12345
    details = {"partition": 1, "timestamp": timestamp, "headers": [("trace", b"abc"), ("empty", None)]}
    pipeline.produce([*good, *bad.values(), (None, None), (b"known-1", b'{"t": 7, "y": 3}')], **details)
    pipeline.document = trend(series="known-*", max_gap=100)
    pipeline.check()

    letters = pipeline.judge.messages(pipeline.app.dead_letters)
    assert [origin(letter) for letter in letters] == list(enumerate([*bad, "malformed"], start=2))
    for letter in letters:
        assert (letter.partition(), letter.timestamp()[1]) == (1, timestamp)
        assert letter.headers()[:2] == details["headers"]
        added = dict(letter.headers()[2:])
        assert added["__streams.errors.topic"].decode() == pipeline.app.input
        assert added["__streams.errors.partition"] == b"1"
        assert added["__streams.errors.message"]
    assert [result["t"] for result in pipeline.results()] == [5, 6, 7]
    assert {message.timestamp()[1] for message in pipeline.judge.messages(pipeline.app.results)} == {
        timestamp
    }


def test_new_versions_take_effect_between_two_messages(pipeline):
    first, second = trend(1.0), trend(9.0)
    worker = pipeline.publish(first).start().ready()

    def assert_in_use(document):
        wait_for(lambda: worker.metric("model_info", version=document.version), "the version to be loaded")
        pipeline.produce([(b"probe", b'{"y": 1.0}')])
        pipeline.drain()
        assert by_series(pipeline.results())["probe"][-1]["version"] == document.version

    assert_in_use(first)
    pipeline.publish(second)
    assert_in_use(second)

    for count, key in enumerate(["*@bad", f"*@{second.version}"], start=1):
        pipeline.produce([(key, b"{not a model")], topic=pipeline.app.models)
        wait_for(lambda: worker.metric("model_errors_total") == count, "the count")  # noqa: B023
    assert "ignoring the broken model '*@bad'" in worker.log
    assert_in_use(second)

    pipeline.command("models", "*", "--rollback")
    assert_in_use(first)
    assert [result["status"] for result in by_series(pipeline.results())["probe"][2:]] == ["ok", "ok"]

    with pipeline.load():
        for document in (second, first, second):
            worker.working()
            pipeline.publish(document)
        worker.working()
    pipeline.drain()
    steps = [result["t"] for result in by_series(pipeline.results())["sensor-0"]]
    assert steps == list(range(steps[0], steps[0] + len(steps)))
    assert pipeline.answered() == pipeline.sent


def test_a_worker_reads_every_model_before_any_input(pipeline):
    level = {"kind": "local_level", "params": {"obs_var": 1.0, "level_var": 0.5}}
    fleet = [Document.from_dict({"name": "own", "series": f"s{number}", **level}) for number in range(5000)]
    pipeline.publish(trend(), *fleet)
    pipeline.produce((f"s{number}", b'{"y": 1}') for number in range(4999, 4900, -1))
    worker = pipeline.start()
    pipeline.drain()
    assert [result["model"] for result in pipeline.results()] == ["own"] * 99
    assert worker.metric("models") == 5001


def test_a_series_is_shown_and_reset_while_the_worker_runs(pipeline):
    worker = pipeline.publish().start()
    pipeline.produce([(key, b'{"y": %d}' % value) for value in (1, 2, 4) for key in ("a", "b")], partition=3)
    pipeline.drain()
    shown = json.loads(pipeline.command("state", "a").stdout)
    assert (shown["series"], shown["partition"]) == ("a", 3)
    assert shown["state"] == by_series(pipeline.results())["a"][-1]["state"]

    pipeline.command("state", "a", "--reset")
    pipeline.produce([("a", b'{"y": 1}'), ("b", b'{"y": 5}')], partition=3)
    pipeline.drain()
    results = by_series(pipeline.results())
    assert results["a"][3:] == results["a"][:1]
    assert [result["status"] for result in results["b"][3:]] == ["ok"]
    assert worker.metric("recoveries_total") >= 1
