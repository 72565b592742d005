"""What a worker's alerts must not hold up or take for silence."""

import subprocess
import sys
import threading

import pytest

from streamfilter.engine import warm_up
from streamfilter.kafka.worker import alerts, follower
from streamfilter.kafka.worker.context import WorkerSettings
from streamfilter.monitor.metrics import ProcessHealth
from tests.engine.alerts.support import story, taken
from tests.engine.alerts.test_watch import START, arrive, live
from tests.kafka.pipeline import trend
from tests.kafka.processes import SESSION_SECONDS, wait_for
from tests.kafka.worker.test_alerts import send, told


def test_a_worker_starts_without_the_kernel_of_alerts():
    program = """
from streamfilter.engine import Options
from streamfilter.engine.alerts import group
from streamfilter.kafka.worker.process import prepare_process
group.judge_results = None
prepare_process(Options())
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.kafka
def test_a_worker_keeps_its_partition_while_it_compiles_for_the_first_alerts(pipeline, monkeypatch):
    calls, obstacles = [], set()

    def slowly(options, **needs):
        calls.append(options)
        threading.Event().wait(2 * SESSION_SECONDS)
        warm_up(options, **needs)

    def meanwhile():
        send(pipeline, "a", 50)
        pipeline.drain()
        assert not calls
        pipeline.publish(trend(alert_above=10))
        wait_for(lambda: calls, "the compiling to begin")
        send(pipeline, "a", 50)
        wait_for(lambda: told(pipeline), "the limit")

    monkeypatch.setattr(follower, "warm_up", slowly)
    monkeypatch.setattr(ProcessHealth, "report", lambda _, obstacle: obstacles.add(obstacle))
    metrics = pipeline.publish(partitions=1).work_here(meanwhile, session_seconds=SESSION_SECONDS)
    assert len(calls) == 1
    assert "compiling" in obstacles
    assert metrics.get_sample_value("streamfilter_rebalances_total") == 1


def test_senders_that_catch_up_in_turns_are_not_silent(monkeypatch):
    second = 0
    monkeypatch.setattr(alerts, "time", type("Time", (), {"monotonic": lambda: second}))
    monkeypatch.setattr(alerts, "now_ms", lambda: 1000 * (START + 10**6))
    engine, clock, found = live(), alerts.SilenceClock(WorkerSettings(None, None)), []
    arrive(engine, 0, series="dead")
    for second in range(12):  # each second, one of two senders passes on an hour of its backlog
        minutes = range(60 * (second // 2), 60 * (second // 2 + 1))
        found += arrive(engine, *minutes, series="ab"[second % 2])
        clock.check(engine, True, 1000 * (START + 60 * minutes[-1]))
        found += taken(engine)
    assert story(found) == [("silent", "firing", START + 300)]
    assert found[0]["series"] == "dead"
