"""What a worker and a following `tail` say while the broker is stopped."""

import logging
import subprocess
import time
from types import SimpleNamespace

import pytest

from streamfilter.kafka import failures
from tests.kafka.pipeline import Pipeline
from tests.kafka.processes import PROGRAM, json_lines, wait_for
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required


def test_reminders_come_once_a_minute_and_advise_only_a_set_up_that_never_worked(monkeypatch, caplog):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(failures, "time", clock)
    outage, error = failures.Outage(), failures.UnreachableError("gone", "try --tls")
    outage.report(error)
    outage.end()
    for clock.now in range(130):
        outage.report(error)
    outage.end()
    outage.end()
    assert [message for _, level, message in caplog.record_tuples if level == logging.WARNING] == [
        "gone: try --tls; waiting for it",
        "Kafka is back after 0 s",
        "gone; waiting for it",
        "gone; still waiting after 60 s",
        "gone; still waiting after 120 s",
        "Kafka is back after 129 s",
    ]


def test_a_trouble_that_lasts_is_logged_once_a_minute(monkeypatch, caplog):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(failures, "time", clock)
    monkeypatch.setattr(failures.Backoff, "FIRST", 0)
    backoff = failures.Backoff()

    async def fail():
        for clock.now in range(100):
            await backoff.after(TimeoutError("late" if clock.now < 90 else "later"), f"at {clock.now}")
        backoff.reset()
        await backoff.after(TimeoutError("later"), "anew")

    failures.run(fail())
    said = ["at 0: late", "at 60: late", "at 90: later", "anew: later"]
    assert caplog.messages == [f"{line}; trying again" for line in said]


@pytest.mark.kafka
@pytest.mark.slow
def test_a_stopped_broker_is_one_line_and_its_return_another(app_name, tmp_path):
    printed, said = tmp_path / "printed", tmp_path / "said"
    with required(LocalCluster()) as cluster, Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        worker = pipeline.publish(partitions=2).start()
        line = [*PROGRAM, "tail", "-b", cluster.bootstrap, "--app", app_name, "--from-beginning"]
        with printed.open("w") as out, said.open("w") as err:
            tail = subprocess.Popen(line, stdout=out, stderr=err)

        def send_and_see():
            pipeline.send(100)
            pipeline.check()
            count = len(pipeline.results())
            wait_for(lambda: printed.read_text().count("\n") >= count, "tail to show the results")

        try:
            send_and_see()
            before = len(worker.ready().log)
            cluster.kill(1)
            worker.logged("cannot reach Kafka", seconds=20).unready("cannot reach Kafka")
            time.sleep(33)  # past the time for which a read retries in silence
            for text in (worker.log[before:], said.read_text()):
                [warning] = text.splitlines()
                assert warning.endswith(f"at {cluster.bootstrap} (nothing listens there); waiting for it")
            cluster.start(1)
            worker.logged("Kafka is back after")
            send_and_see()
            wait_for(lambda: "Kafka is back after" in said.read_text(), "tail to say so too")
            assert sorted(json_lines(printed.read_text()), key=str) == sorted(pipeline.results(), key=str)
        finally:
            tail.kill()
            tail.wait()
