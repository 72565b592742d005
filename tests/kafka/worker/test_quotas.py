"""Under a broker's quotas a worker goes on at the allowed rate, and says so."""

import math

import pytest

from streamfilter.engine import Options
from streamfilter.kafka.client.links import Link
from tests.kafka.pipeline import Pipeline
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


@pytest.fixture(scope="module")
def cluster():
    with required(LocalCluster()) as cluster:
        yield cluster


@pytest.fixture
def pipeline(cluster, app_name, tmp_path, monkeypatch):
    monkeypatch.setattr(Link, "_reported_at", -math.inf)
    with Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        yield pipeline.publish(partitions=1)


def test_a_restore_finishes_under_a_fetch_quota(cluster, pipeline, caplog):
    pipeline.send(200)
    pipeline.work_here()
    # 16 MB of records that change nothing: more than the quota's ten seconds of grace.
    gone = ((b"%01000d" % number, None) for number in range(16_000))
    pipeline.produce(gone, topic=pipeline.app.state)
    pipeline.send(200)
    cluster.set_quotas("streamfilter", consumer_byte_rate=1 << 20)
    try:
        metrics = pipeline.work_here()
    finally:
        cluster.set_quotas("streamfilter", consumer_byte_rate=None)
    pipeline.check()
    assert metrics.get_sample_value("streamfilter_throttled_seconds_total") > 0
    assert "consumer_byte_rate" in caplog.text
    assert "trying again" not in caplog.text


def test_large_results_commit_under_a_produce_quota(cluster, pipeline, caplog):
    options = Options(horizon=24)
    pipeline.send(6000)
    cluster.set_quotas("streamfilter", producer_byte_rate=256 << 10)
    try:
        metrics = pipeline.work_here(options=options, transaction_seconds=5)
    finally:
        cluster.set_quotas("streamfilter", producer_byte_rate=None)
    pipeline.check(options)
    assert metrics.get_sample_value("streamfilter_throttled_seconds_total") > 0
    assert metrics.get_sample_value("streamfilter_restores_total") <= 2
    assert "producer_byte_rate" in caplog.text
    assert "did not answer" not in caplog.text
