"""`streamfilter notify`, between a real broker and a real Alertmanager or a webhook."""

import json
import os
import subprocess
from contextlib import contextmanager

import click
import pytest
from confluent_kafka import Consumer, TopicPartition

from streamfilter.errors import InputError
from tests.kafka.processes import PROGRAM, command, wait_for
from tests.support.alertmanager import Alertmanager, Webhook

ODD = '007 "ü" {{ .x }} <b>\n'


def alert(series, kind="anomaly", state="firing", **fields):
    return {"series": series, "kind": kind, "state": state, "t": 5, **fields}


def write(pipeline, *alerts):
    pipeline.produce([(one["series"], json.dumps(one)) for one in alerts], pipeline.app.alerts)


@contextmanager
def notify(pipeline, *arguments, **variables):
    where = ["-b", pipeline.connection.bootstrap_server, "--app", pipeline.app.name]
    path = pipeline.folder / "notify.log"
    with path.open("w") as log:
        process = subprocess.Popen(
            [*PROGRAM, "notify", *where, *arguments], stderr=log, env=os.environ | variables
        )
    try:
        yield path
        process.terminate()
        assert process.wait(30) == 0
    finally:
        process.kill()
        process.wait()
        print(path.read_text())


def until_committed(pipeline, receiver):
    group = f"{pipeline.app.name}:{receiver}"
    consumer = Consumer({"bootstrap.servers": pipeline.connection.bootstrap_server, "group.id": group})
    ends = pipeline.judge.ends(pipeline.app.alerts)
    places = [TopicPartition(pipeline.app.alerts, number) for number in ends]
    wait_for(lambda: {p.partition: p.offset for p in consumer.committed(places, 30)} == ends, "the offsets")
    consumer.close()


@pytest.mark.kafka
def test_a_webhook_gets_each_alert_in_order_through_failures_and_a_restart(pipeline):
    first = [alert(ODD, value=1.5), alert(ODD, state="resolved"), alert(ODD, "silent")]
    with Webhook(failures=[503, 0, 302, 401]) as hook:
        with notify(pipeline, "--webhook", hook.url, STREAMFILTER_NOTIFY_SECRET="s3cret") as log:
            wait_for(lambda: "there is no topic" in log.read_text(), "word of the missing topic")
            pipeline.judge.create(pipeline.app.alerts, 2)
            pipeline.produce([(ODD, b"junk"), (ODD, None)], pipeline.app.alerts)
            write(pipeline, *first)
            until_committed(pipeline, "webhook")
        said = log.read_text()
        assert hook.bodies() == first
        assert all(words in said for words in ("HTTP 503", "check --username", "is no alert"))
        assert "hidden" not in said
        assert "s3cret" not in said
        write(pipeline, alert("b"))
        with notify(pipeline, "--webhook", hook.url):
            until_committed(pipeline, "webhook")
    assert hook.bodies() == [*first, alert("b")]
    assert hook.accepted[0][0]["Authorization"] == "Bearer s3cret"
    assert len({headers["Idempotency-Key"] for headers, _ in hook.accepted}) == 4


@pytest.mark.kafka
def test_alertmanager_shows_what_fires_whichever_of_the_two_restarts(pipeline, tmp_path):
    pipeline.judge.create(pipeline.app.alerts, 2)
    spike, disk = (ODD, "anomaly"), ("disk", "limit")
    write(pipeline, alert(ODD, value=9.5, expected=1.25), alert("old"), alert("old", state="resolved"))
    write(pipeline, alert("disk", "limit", limit=90.0, crosses_at=12))
    with Webhook() as hook, Alertmanager(tmp_path, hook.url) as manager:
        with notify(pipeline, "--alertmanager", manager.url, "--resend", "2s"):
            until_committed(pipeline, "alertmanager")
            shown = manager.shows(spike, disk)
            labels = {"alertname": "StreamfilterAnomaly", "app": pipeline.app.name, "kind": "anomaly"}
            assert shown[spike]["labels"] == labels | {"series": ODD}
            assert shown[spike]["annotations"]["summary"] == f"{ODD} was 9.5 at 5, where 1.25 was expected"
            assert shown[disk]["annotations"]["summary"] == "disk is forecast to pass 90 at 12"
            manager.kill()
            manager.start()
            assert manager.shows(spike, disk)[disk]["startsAt"] == shown[disk]["startsAt"]
        manager.kill()
        manager.start()
        hook.accepted.clear()

        def told(status):
            alerts = [one for body in hook.bodies() for one in body["alerts"]]
            return [one for one in alerts if one["status"] == status and one["labels"]["series"] == "disk"]

        # With so long between repeats, only the start can show them, and only the record can end one.
        with notify(pipeline, "--alertmanager", manager.url + "/api/v2/alerts", "--resend", "1h"):
            manager.shows(spike, disk)
            wait_for(lambda: told("firing"), "Alertmanager to tell of the disk")
            write(pipeline, alert("disk", "limit", "resolved"))
            manager.shows(spike)
            ended = wait_for(lambda: told("resolved"), "Alertmanager to tell of the end")[0]
        assert ended["annotations"]["limit"] == "90.0"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Give one of"),
        (["--webhook", "http://127.0.0.1/a", "--alertmanager", "http://127.0.0.1/b"], "Give one of"),
        (["--webhook", "127.0.0.1:80"], "takes one http"),
        (["--alertmanager", "http://me:pw@127.0.0.1"], "a user goes in --username"),
        (["--webhook", "http://127.0.0.1", "--username", "me"], "needs its password"),
    ],
)
def test_a_wrong_receiver_is_refused_before_any_connection(arguments, words):
    with pytest.raises((InputError, click.UsageError), match=words):
        command("notify", "-b", "127.0.0.1:1", "--app", "a", *arguments)
