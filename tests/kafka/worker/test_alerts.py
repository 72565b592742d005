"""The alerts topic, on a real broker."""

import json
import time

import pytest

from streamfilter.engine import Catalog, Engine
from streamfilter.errors import InputError
from streamfilter.kafka.topics import Sizing
from streamfilter.kafka.worker import alerts as worker_alerts
from tests.kafka.cuts import cut_back, log_sizes
from tests.kafka.judge import Judge
from tests.kafka.pipeline import Pipeline, trend
from tests.kafka.processes import wait_for
from tests.kafka.tools.test_notify import notify
from tests.support.alertmanager import Alertmanager
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

pytestmark = pytest.mark.kafka


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(worker_alerts, "PATIENCE_SECONDS", 0.5)


def told(pipeline):
    records = pipeline.judge.messages(pipeline.app.alerts)
    return [tuple(map(json.loads(record.value()).get, ("series", "kind", "state"))) for record in records]


def until_told(pipeline, count):
    wait_for(lambda: len(told(pipeline)) >= count, f"{count} alerts")


def send(pipeline, series, *values, **fields):
    pipeline.produce([(series, json.dumps({"y": y, **fields})) for y in values])


def check_alerts(pipeline):
    """Each partition has the alerts of an unbroken run, byte for byte. Returns how many those are."""
    pipeline.check()
    judge, app = pipeline.judge, pipeline.app
    wait_for(lambda: not judge.has_open_transaction(app.alerts), "the last transaction to end")
    found = judge.read(app.alerts)
    for partition, messages in judge.read(app.input).items():
        engine = Engine(Catalog([pipeline.document]))
        engine.process([m.key() for m in messages], [m.value() for m in messages])
        expected = [(alert.series.encode(), alert.to_json()) for alert in engine.alerts()]
        assert [(m.key(), m.value()) for m in found[partition]] == expected
    return sum(map(len, found.values()))


def test_the_topic_comes_with_the_first_model_that_has_alerts_and_outlasts_the_last(pipeline):
    def meanwhile():
        send(pipeline, "a", 50)
        pipeline.drain()
        assert pipeline.judge.topic(pipeline.app.alerts) is None
        pipeline.publish(trend(alert_above=10))
        wait_for(lambda: send(pipeline, "a", 50) or told(pipeline), "the limit")
        pipeline.publish(trend())
        until_told(pipeline, 2)

    metrics = pipeline.publish(partitions=1).work_here(meanwhile)
    assert told(pipeline) == [("a", "limit", "firing"), ("a", "limit", "resolved")]
    assert pipeline.judge.config(pipeline.app.alerts)["retention.ms"] == "-1"
    assert metrics.get_sample_value("streamfilter_alerts_total", {"kind": "limit", "state": "firing"}) == 1
    assert metrics.get_sample_value("streamfilter_recoveries_total", {"cause": "error"}) == 0


def test_a_missing_topic_is_refused_if_none_may_be_created(pipeline):
    pipeline.publish(trend(alert_above=10), partitions=1)
    pipeline.judge.delete(pipeline.app.alerts)
    with pytest.raises(InputError, match=r"a model has alerts but there is no topic .*\.alerts"):
        pipeline.refused(sizing=Sizing(create_topics=False))


def test_a_reset_and_the_ttl_resolve_what_fires(pipeline):
    pipeline.publish(trend(alert_above=10), partitions=1)
    send(pipeline, "a", 50, 50)
    send(pipeline, "b", 50)
    pipeline.work_here()
    pipeline.command("state", "a", "--reset")
    assert told(pipeline)[2:] == [("a", "limit", "resolved")]
    metrics = pipeline.work_here(lambda: until_told(pipeline, 4), series_ttl_seconds=0.1)
    assert told(pipeline)[3:] == [("b", "limit", "resolved")]
    assert metrics.get_sample_value("streamfilter_repairs_total") == 0


def test_in_a_backlog_only_the_series_that_stopped_is_silent(pipeline):
    pipeline.publish(trend(period="1min", silent_after=10), partitions=1)
    now = int(time.time()) // 60
    for minute in range(now - 50, now + 1):
        names = ["live", "dead"][: 1 + (minute < now - 30)]
        rows = [(name, json.dumps({"t": 60 * minute, "y": 1})) for name in names]
        pipeline.produce(rows, timestamp=60_000 * minute)
    pipeline.work_here(lambda: until_told(pipeline, 1))
    send(pipeline, "dead", 1, t=60 * now)
    pipeline.work_here()
    assert told(pipeline) == [("dead", "silent", "firing"), ("dead", "silent", "resolved")]


@pytest.mark.slow
def test_killed_workers_write_each_alert_once_and_alertmanager_shows_what_fires(pipeline, tmp_path):
    pipeline.document = trend(alert_threshold=0.01, alert_hold=5, alert_above=40, alert_ahead=10)
    pipeline.publish()
    with Alertmanager(tmp_path) as manager, notify(pipeline, "--alertmanager", manager.url):
        with pipeline.load():
            for _ in range(3):
                pipeline.start().working().working().kill()
            pipeline.start().working()
        assert check_alerts(pipeline) > 100
        latest = {(series, kind): state for series, kind, state in told(pipeline)}
        assert manager.shows(*(incident for incident, state in latest.items() if state == "firing"))


@pytest.mark.slow
def test_a_cut_of_the_alerts_or_of_the_state_is_repaired(app_name, tmp_path):
    with (
        required(LocalCluster()) as cluster,
        Pipeline(cluster.bootstrap, f"{app_name}-a", tmp_path) as first,
        Pipeline(cluster.bootstrap, f"{app_name}-b", tmp_path) as second,
    ):
        sizes = {}
        for pipeline, topic in ((first, first.app.alerts), (second, second.app.state)):
            pipeline.document = trend(alert_threshold=0.01, alert_hold=5)
            pipeline.publish(partitions=1).send(300, series=5)
            pipeline.work_here()
            sizes |= log_sizes(cluster, pipeline.judge, topic)
            before = len(told(pipeline))
            pipeline.send(300, series=5)
            pipeline.work_here()
            assert len(told(pipeline)) > before
        cut_back(cluster, sizes)
        for pipeline in (first, second):
            pipeline.judge.close()  # it remembers what it read before the cut
            pipeline.judge = Judge(cluster.bootstrap)
            pipeline.new_producer()
            pipeline.send(300, series=5)
            assert pipeline.work_here().get_sample_value("streamfilter_repairs_total") > 0
            check_alerts(pipeline)
