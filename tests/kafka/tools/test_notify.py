"""`streamfilter notify`, between a real broker and a real Alertmanager or a webhook."""

import asyncio
import json
import os
import subprocess
import time
from contextlib import contextmanager

import click
import msgspec
import pytest
from confluent_kafka import Consumer, TopicPartition

from streamfilter.errors import InputError
from streamfilter.kafka.alerts import Notice
from streamfilter.kafka.tools import receivers
from tests.kafka.processes import PROGRAM, command, wait_for
from tests.support.alertmanager import Alertmanager, Webhook
from tests.support.certificates import issue_certificates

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


def until_committed(pipeline, receiver, ends=None):
    group = f"{pipeline.app.name}:{receiver}"
    consumer = Consumer({"bootstrap.servers": pipeline.connection.bootstrap_server, "group.id": group})
    ends = ends or pipeline.judge.ends(pipeline.app.alerts)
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


@pytest.mark.kafka
def test_a_refused_alert_is_logged_and_holds_up_no_other(pipeline):
    pipeline.judge.create(pipeline.app.alerts, 1)
    write(pipeline, *map(alert, ["a", "400", "b", "413", "422"]))
    with Webhook(refusal=lambda body: body["series"].isdigit() and int(body["series"])) as hook:
        with notify(pipeline, "--webhook", hook.url) as log:
            until_committed(pipeline, "webhook", {0: 3})
        errors = [line for line in log.read_text().splitlines() if " error " in line]
        for line, (offset, status) in zip(errors, [(1, "400"), (3, "413"), (4, "422")], strict=True):
            assert f"{pipeline.app.alerts}-0-{offset} (HTTP {status})" in line
            assert json.dumps(alert(status)) in line
        hook.refusal = lambda _: (
            None
        )  # it was the receiver's fault, and those since the last success come again
        with notify(pipeline, "--webhook", hook.url):
            until_committed(pipeline, "webhook")
    assert [body["series"] for body in hook.bodies()] == ["a", "b", "413", "422"]


@pytest.mark.kafka
def test_of_a_refused_request_only_the_alert_to_blame_is_left_out(pipeline):
    """Alertmanager finds fault with no alert that is made here, but a proxy before it may."""
    pipeline.judge.create(pipeline.app.alerts, 1)
    write(pipeline, *map(alert, ["a", "b", "huge", "c", "d"]))
    with (
        Webhook(refusal=lambda body: "huge" in str(body) and 413) as proxy,
        notify(pipeline, "--alertmanager", f"http://127.0.0.1:{proxy.server_port}") as log,
    ):
        until_committed(pipeline, "alertmanager")
    assert [one["labels"]["series"] for body in proxy.bodies() for one in body] == ["a", "b", "c", "d"]
    assert log.read_text().count("refused the alert") == 1


@pytest.mark.kafka
def test_alertmanager_with_tls_and_a_login_gets_the_alert_once_all_is_set_right(pipeline, tmp_path):
    issue_certificates(tmp_path)
    bcrypt_of_s3cret = "$2b$04$qNfNMgJlzfIQqGk5/Jl8kuR046FcDe6.8p1LI6aCgdm94pRBvfJiS"
    web = f"""
        tls_server_config: {{cert_file: {tmp_path}/broker.crt, key_file: {tmp_path}/broker.key}}
        basic_auth_users: {{me: '{bcrypt_of_s3cret}'}}
    """
    pipeline.judge.create(pipeline.app.alerts, 1)
    write(pipeline, alert("a"))
    with Webhook() as hook, Alertmanager(tmp_path, hook.url, web) as manager:
        secure = manager.url.replace("http:", "https:")
        trusting = [secure, "--receiver-ca", tmp_path / "ca.crt", "--username", "me"]
        for arguments, cure in (
            ([manager.url], "HTTPS server.: check the address in --alertmanager"),
            ([secure], "name its authority with --receiver-ca"),
            (trusting, "HTTP 401: check --username"),
        ):
            with notify(pipeline, "--alertmanager", *arguments, STREAMFILTER_NOTIFY_SECRET="wrong") as log:
                wait_for(lambda cure=cure, log=log: cure in log.read_text(), cure)
        with notify(pipeline, "--alertmanager", *trusting, STREAMFILTER_NOTIFY_SECRET="s3cret"):
            wait_for(hook.bodies, "Alertmanager to tell of it")
    assert hook.bodies()[0]["alerts"][0]["labels"]["series"] == "a"


def test_an_offset_that_is_used_again_is_no_repeat_to_a_webhook():
    with Webhook() as hook:
        receiver = receivers.Webhook(receivers.Endpoint(hook.url, "", None, None, None))
        asyncio.run(receiver.deliver([Notice({}, b"{}", ms, "app.alerts-0-7") for ms in (1, 1, 2)]))
    first, repeat, other = (headers["Idempotency-Key"] for headers, _ in hook.accepted)
    assert first == repeat != other


def test_an_alert_ends_although_alertmanager_s_clock_is_a_little_behind(tmp_path):
    def post(*notices, ahead):
        body = [receiver._alert(one, time.time() + ahead) for one in notices]
        assert asyncio.run(receiver.endpoint.post(msgspec.json.encode(body))) is None

    with Alertmanager(tmp_path) as manager:
        receiver = receivers.Alertmanager(receivers.Endpoint(manager.url, "", None, None, None), "app", 3600)
        now_ms = int(1000 * time.time())
        post(Notice(alert("a"), b"", now_ms - 60_000, ""), ahead=3)
        assert manager.firing()
        post(Notice(alert("a", state="resolved"), b"", now_ms + 3000, ""), ahead=3)
        assert not manager.firing()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Give one of"),
        (["--webhook", "http://127.0.0.1/a", "--alertmanager", "http://127.0.0.1/b"], "Give one of"),
        (["--webhook", "127.0.0.1:80"], "takes one http"),
        (["--alertmanager", "http://me:pw@127.0.0.1"], "a user goes in --username"),
        (["--webhook", "http://127.0.0.1", "--username", "me"], "needs its password"),
        (["--webhook", "http://127.0.0.1", "--username", "a:b", "--secret-file", __file__], "a colon"),
        (["--webhook", "http://127.0.0.1", "--receiver-ca", __file__], "needs an https"),
    ],
)
def test_a_wrong_receiver_is_refused_before_any_connection(arguments, words):
    with pytest.raises((InputError, click.UsageError), match=words):
        command("notify", "-b", "127.0.0.1:1", "--app", "a", *arguments)
