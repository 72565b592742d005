import math
import shutil
import subprocess
import time

import pytest
from prometheus_client import generate_latest

from streamfilter.engine import Health
from streamfilter.monitor.metrics import MODEL_LABELS, Metrics, Phase


@pytest.fixture
def metrics():
    return Metrics()


def value(metrics, name, **labels):
    return metrics.registry.get_sample_value("streamfilter_" + name, labels)


def report(metrics, **health):
    metrics.committed(0.01, [], {}, {}, [health])


def test_outcomes_and_reasons_are_counted_from_zero(metrics):
    assert value(metrics, "dead_letters_total", reason="late") == 0
    metrics.committed(0.02, [], {"ok": 5, "missing": 1}, {"late": 2, "malformed": 1}, [])
    assert value(metrics, "records_total", outcome="ok") == 5
    assert value(metrics, "records_total", outcome="dead_letter") == 3
    assert value(metrics, "dead_letters_total", reason="late") == 2
    assert value(metrics, "commit_latency_seconds_sum") == 0.02


def test_every_record_counts_in_the_latency(metrics, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 10_000.0)
    ages_ms = [-50, 3, 3, 1000, 7_200_000]  # the first is from a clock that runs ahead
    metrics.committed(0.01, [10_000_000 - age for age in ages_ms], {}, {}, [])
    below = [
        value(metrics, "end_to_end_latency_seconds_bucket", le=le) for le in ("0.002", "0.005", "1.0", "+Inf")
    ]
    assert below == [1, 3, 4, 5]
    assert value(metrics, "end_to_end_latency_seconds_sum") == pytest.approx(7201.006)


def test_health_follows_the_recent_readings(metrics):
    metrics.set_models([("m", "v1")])
    report(metrics, m=Health(1000, -1500.0, 2000.0, 2000))
    assert (value(metrics, "model_mean_loglik", model="m"), value(metrics, "model_mean_nis", model="m")) == (
        -1.5,
        1,
    )
    report(metrics, m=Health(1, -math.inf, math.inf, 2))
    for _ in range(50):
        report(metrics, m=Health(100, -500.0, 1800.0, 200))
    old, new = 1000 * math.exp(-5), sum(100 * math.exp(-age / 10) for age in range(50))
    assert value(metrics, "model_mean_nis", model="m") == pytest.approx((old + 9 * new) / (old + new))
    assert value(metrics, "model_nis_total", model="m") == 92_000
    assert value(metrics, "model_nis_degrees_total", model="m") == 12_000


def test_labels_stay_bounded_for_any_fleet(metrics):
    names = [f"model-{number}" for number in range(1000)]
    metrics.set_models([("fleet", "v1"), ("fleet", "v2"), *((name, "v") for name in names)])
    report(metrics, **dict.fromkeys(names, Health(1, -1.0, 1.0, 1)))
    labels = {s.labels.get("model") for family in metrics.registry.collect() for s in family.samples} - {None}
    assert len(labels) == MODEL_LABELS + 1
    assert value(metrics, "model_info", model="fleet", version="many") == 1
    assert value(metrics, "model_readings_total", model="other") == 1000 - (MODEL_LABELS - 1)
    assert value(metrics, "models") == 1002


def test_a_partition_that_is_lost_leaves_no_gauge_behind(metrics):
    former = metrics.partition(3)
    latter = metrics.partition(3)
    latter.lag, latter.phase = 17, Phase.RUNNING
    metrics.forget(former)
    assert (value(metrics, "lag_records", partition="3"), value(metrics, "partitions", phase="running")) == (
        17,
        1,
    )
    metrics.forget(latter)
    assert value(metrics, "lag_records", partition="3") is None


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus' promtool")
def test_names_follow_prometheus_rules(metrics):
    metrics.partition(0)
    metrics.set_models([('a "model"\n', "v1")])
    report(metrics, m=Health(1, -1.0, 1.0, 1))
    lint = subprocess.run(
        ["promtool", "check", "metrics"], input=generate_latest(metrics.registry), capture_output=True
    )
    assert (lint.returncode, lint.stderr) == (0, b"")
