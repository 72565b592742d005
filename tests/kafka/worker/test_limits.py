"""Nothing that is too large, too old or too much can stop a worker."""

import os
import sys
import time

import numpy as np
import pytest

from streamfilter.engine import Options
from tests.kafka.pipeline import origin, trend
from tests.kafka.processes import START_SECONDS, samples, wait_for

pytestmark = pytest.mark.kafka


def test_a_dead_letter_that_does_not_fit_is_shortened(pipeline):
    pipeline.judge.create(pipeline.app.dead_letters, config={"max.message.bytes": "4096"})
    pipeline.judge.create(pipeline.app.input, partitions=2)
    noise = os.urandom(50_000)
    pipeline.publish().produce([("a", b"\xc1" + noise), (noise, b"{}")], headers={"trace": b"1"}, partition=1)
    pipeline.produce([("a", b"\xc1")], headers={"huge": noise}, partition=1)
    pipeline.produce([("a", b"\xc1")] * 200 + [("a", b'{"y": 1}')], partition=1)
    metrics = pipeline.work_here(compression="snappy")

    long_value, long_key, long_header, *whole = pipeline.judge.messages(pipeline.app.dead_letters)
    for offset, letter in enumerate([long_value, long_key, long_header]):
        assert origin(letter)[0] == offset
        assert dict(letter.headers())["streamfilter.truncated"] == b"true"
    assert long_value.value()[:2000] == b"\xc1" + noise[:1999]
    assert dict(long_value.headers())["trace"] == b"1"
    assert (long_key.key(), long_header.value()) == (noise[:1024], b"\xc1")
    assert len(whole) == 200
    assert "streamfilter.truncated" not in dict(whole[0].headers())
    assert len(pipeline.results()) == 1
    assert metrics.get_sample_value("streamfilter_recoveries_total", {"cause": "error"}) == 0


def test_a_result_that_does_not_fit_becomes_a_dead_letter(pipeline):
    pipeline.judge.create(pipeline.app.results, partitions=1, config={"max.message.bytes": "8000"})
    params = dict.fromkeys(["obs_var", "level_var", "slope_var"], np.eye(4).tolist())
    wide = trend(series="wide", dim=4, params=params)
    pipeline.publish(trend(), wide, partitions=1)
    pipeline.produce([("a", b'{"y": 1}'), ("wide", b'{"y": [1, 2, 3, 4]}')] * 4)
    pipeline.work_here(options=Options(horizon=100))
    assert [result["series"] for result in pipeline.results()].count("a") == 4
    letter = pipeline.judge.messages(pipeline.app.dead_letters)[-1]
    assert origin(letter) == (7, "too_large")
    assert b"raise that topic's max.message.bytes" in dict(letter.headers())["__streams.errors.message"]
    assert pipeline.answered() == 8


def test_a_timestamp_that_an_output_would_reject_is_replaced(pipeline):
    hour = 3_600_000
    strict = {"message.timestamp.before.max.ms": str(hour), "message.timestamp.after.max.ms": str(hour)}
    pipeline.judge.create(pipeline.app.input, config={"message.timestamp.after.max.ms": str(100 * hour)})
    for topic in (pipeline.app.results, pipeline.app.dead_letters):
        pipeline.judge.create(topic, config=strict)
    pipeline.publish()
    now = int(time.time() * 1000)
    for timestamp in (now - 5 * hour, now + 5 * hour, now - 1000):
        pipeline.produce([("a", b'{"y": 1}'), ("a", b"?")], timestamp=timestamp)
    pipeline.work_here()
    pipeline.check()
    for topic in (pipeline.app.results, pipeline.app.dead_letters):
        early, late, kept = (message.timestamp()[1] for message in pipeline.judge.messages(topic))
        assert now <= early <= late <= now + hour
        assert kept == now - 1000


def test_an_idle_series_expires_with_a_tombstone(pipeline):
    now = int(time.time() * 1000)
    pipeline.publish(partitions=1).produce([("idle", b'{"y": 1}')], timestamp=now - 7_200_000)
    pipeline.produce([("busy", b'{"y": 1}')], timestamp=now)
    pipeline.work_here()

    def states():
        return {message.key(): message.value() for message in pipeline.judge.messages(pipeline.app.state)}

    metrics = pipeline.work_here(
        until=lambda: wait_for(lambda: states()[b"idle"] is None, "the tombstone"), series_ttl_seconds=3600
    )
    assert states()[b"busy"] is not None
    assert metrics.get_sample_value("streamfilter_series_expired_total") == 1
    pipeline.produce([("idle", b'{"y": 1}')])
    pipeline.work_here()
    first, _, afresh = pipeline.results()
    assert afresh == first


def test_a_series_does_not_expire_while_its_next_reading_waits_in_the_backlog(pipeline):
    pipeline.publish(partitions=1)
    pipeline.produce(pipeline.readings(12_000), timestamp=int(time.time() * 1000) - 7_200_000)
    pipeline.work_here(series_ttl_seconds=3600)
    pipeline.check()


@pytest.mark.slow
def test_late_messages_with_many_revisions_are_spread_over_transactions(pipeline):
    pipeline.publish(trend(lateness=1000), partitions=1)
    late = range(1, 300)
    pipeline.produce(("a", b'{"t": %d, "y": 1}' % step) for step in [0, *range(300, 700), *late])
    last = pipeline.sent - 1
    pipeline.produce([("a", b"?")])
    metrics = pipeline.work_here(
        until=lambda: wait_for(lambda: pipeline.judge.count(pipeline.app.dead_letters), "the last message"),
        transaction_seconds=60,
    )
    assert metrics.get_sample_value("streamfilter_records_total", {"outcome": "ok"}) > 100 * last
    # One transaction stores the first position, and the 40 MB of revisions must take more than one.
    assert metrics.get_sample_value("streamfilter_commit_latency_seconds_count") > 2


def peak_memory(worker, count):
    """While the worker commits `count` records."""
    seen = []

    def drained():
        text = worker.get("/metrics")[1]
        seen.extend(sample.value for sample in samples(text, "process_resident_memory_bytes"))
        return sum(sample.value for sample in samples(text, "streamfilter_records_total")) >= count

    wait_for(drained, "the backlog to be worked off", START_SECONDS)
    worker.terminate()
    return max(seen)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the memory metric reads /proc")
def test_memory_does_not_grow_with_the_backlog(pipeline):
    value = b'{"y": 1.5, "note": "%s"}' % (b"x" * 500)
    pipeline.publish()
    peaks = []
    for rounds in (1, 10):  # 26 MB and 260 MB in, and more than that out
        for _ in range(rounds):
            pipeline.produce((str(number % 100), value) for number in range(50_000))
        peaks.append(peak_memory(pipeline.start("--horizon", 10), rounds * 50_000))
    assert peaks[1] - peaks[0] < 80e6
