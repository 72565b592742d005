"""Kafka 3, whose topics have other settings."""

import time

import pytest

from tests.kafka.check.support import Check
from tests.kafka.pipeline import Pipeline
from tests.kafka.processes import json_lines, wait_for
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

HOUR = 3_600_000


@pytest.fixture(scope="module", params=["3.5.2", "3.9.1"])
def cluster(request):
    with required(LocalCluster(version=request.param)) as cluster:
        yield cluster


@pytest.fixture
def pipeline(cluster, app_name, tmp_path):
    with Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        yield pipeline


def test_the_whole_path_with_a_restore(pipeline):
    pipeline.publish()
    for _ in range(2):
        pipeline.send(300)
        pipeline.work_here()
    pipeline.check()
    shown = json_lines(pipeline.command("tail", "--from-beginning", "--no-follow").stdout)
    assert len(shown) == len(pipeline.results())
    assert pipeline.judge.config(pipeline.app.results)["max.message.bytes"] == str(2 << 20)
    check = Check(pipeline)
    assert all(check.says("ok", step) for step in ("rights", "topics", "models", "transactions"))
    assert "none is running" in check.faults["workers"]


def test_a_timestamp_outside_the_one_limit_for_both_sides_is_replaced(pipeline):
    pipeline.judge.create(pipeline.app.results, config={"message.timestamp.difference.max.ms": str(HOUR)})
    pipeline.publish(partitions=1)
    now = int(time.time() * 1000)
    for timestamp in (now - 5 * HOUR, now + 5 * HOUR, now - 1000):
        pipeline.produce([("a", b'{"y": 1}')], timestamp=timestamp)
    pipeline.work_here()
    early, late, kept = (message.timestamp()[1] for message in pipeline.judge.messages(pipeline.app.results))
    assert now <= early <= late <= now + HOUR
    assert kept == now - 1000


def test_too_few_replicas_are_named(pipeline, cluster, caplog):
    if cluster.version != "3.5.2":
        pytest.skip("later brokers ask for no more replicas than a partition has")
    results = pipeline.publish(partitions=1).app.results
    pipeline.judge.configure(results, {"min.insync.replicas": "2"})
    pipeline.send(50)

    def mend():
        cause = f"{results}-0 has fewer in-sync replicas than its min.insync.replicas"
        wait_for(lambda: cause in caplog.text, "the cause in the log")
        pipeline.judge.configure(results, {"min.insync.replicas": "1"})
        pipeline.drain()

    pipeline.work_here(until=mend, transaction_seconds=3)
    pipeline.check()
