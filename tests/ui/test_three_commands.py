"""From a raw topic, by `init`, `worker` and `ui`, to alerts in Alertmanager and a chart in a browser."""

import os
import re
import subprocess
import time
from contextlib import ExitStack
from itertools import islice

import pytest
from playwright.sync_api import expect

from offline.demo import telegraf
from tests.kafka.processes import PROGRAM, START_SECONDS, in_background, wait_for
from tests.kafka.tools.test_notify import notify
from tests.support.alertmanager import Alertmanager
from tests.ui.test_page import browser, tab, trace  # noqa: F401

pytestmark = [pytest.mark.kafka, pytest.mark.slow]
FILLING, DEAD = "db-1/disk/used_percent", "api-1/temp/temp"
LIMIT = '[[override]]\nseries = "*/disk/used_percent"\nalert_above = 90\nalert_ahead = "10min"\n'


class User:
    """Types commands in a folder, with the broker and the application in the environment."""

    def __init__(self, pipeline, stack):
        self._stack = stack
        place = {"BOOTSTRAP_SERVER": pipeline.connection.bootstrap_server, "APP": pipeline.app.name}
        settings = place | {"HTTP": "off", "UI_HTTP": "0"}
        environment = os.environ | {f"STREAMFILTER_{name}": value for name, value in settings.items()}
        self._how = {"cwd": pipeline.folder, "env": environment, "stdout": subprocess.PIPE, "text": True}

    def runs(self, *arguments):
        done = subprocess.run([*PROGRAM, *arguments], **self._how)
        assert done.returncode == 0, done.stdout

    def starts(self, *arguments):
        process = self._stack.enter_context(subprocess.Popen([*PROGRAM, *arguments], **self._how))
        self._stack.callback(process.kill)
        return process


class Telegraf:
    """The demo's hosts, through another client, and with a spike that the test sets off."""

    def __init__(self, pipeline, topic):
        self._pipeline, self._topic = pipeline, topic
        self.spiking = False
        self._seconds = telegraf.seconds(int(time.time()) - telegraf.PAST)
        pipeline.judge.create(topic, partitions=3)
        for second, messages in islice(self._seconds, telegraf.PAST):
            self._send(second, messages)

    def _send(self, second, messages):
        load = b'{"fields": {"usage_user": 400}, "name": "cpu", "tags": {"host": "web-1"}, "timestamp": %d}'
        records = [(None, load % second if self.spiking else messages[0]), *((None, m) for m in messages[1:])]
        self._pipeline.produce(records, self._topic, timestamp=1000 * second, partition=second % 3)

    def keep_sending(self, done):
        for second, messages in self._seconds:
            if done.wait(second - time.time()):
                return
            self._send(second, messages)


def test_three_commands_lead_to_alerts_and_a_live_chart(pipeline, tmp_path, tab):  # noqa: F811
    topic = f"{pipeline.app.name}-metrics"
    hosts = Telegraf(pipeline, topic)
    with ExitStack() as stack, in_background(hosts.keep_sending), Alertmanager(tmp_path) as manager:
        user = User(pipeline, stack)
        user.runs("init", "--topic", topic)
        user.starts("worker", "--source", "source.toml")
        url = re.search(r"http://\S+", user.starts("ui").stdout.readline())[0]

        with notify(pipeline, "--alertmanager", manager.url):
            wait_for(lambda: (DEAD, "silent") in manager.firing(), "the dead sensor", START_SECONDS)
            with (tmp_path / "model.toml").open("a") as model:
                model.write(LIMIT)
            user.runs("publish", "model.toml")
            wait_for(lambda: (FILLING, "limit") in manager.firing(), "the filling disk")
            user.runs("check", "--source", "source.toml")

            tab.goto(url)
            tab.get_by_role("link", name=FILLING).first.click()
            tab.locator("#chart .point").first.wait_for(state="attached")
            # Until its own is drawn, the chart is that of the most surprising series.
            first = pytest.approx(62, abs=0.2)
            wait_for(lambda: trace(tab, "readings")["y"][0] == first, "the disk's first reading")
            expect(tab.locator("#name")).to_have_text(FILLING)
            shown = len(trace(tab, "readings")["y"])
            assert shown >= telegraf.PAST
            wait_for(lambda: len(trace(tab, "readings")["y"]) > shown, "the chart to move on")
            expect(tab.locator("body")).to_contain_text(DEAD)

            spike = ("web-1/cpu/usage_user", "anomaly")
            hosts.spiking = True
            wait_for(lambda: spike in manager.firing(), "the spike")
            hosts.spiking = False
            wait_for(lambda: spike not in manager.firing(), "the spike to resolve")
            # The demo's own spikes come and go.
            lasting = {(series, kind) for series, kind in manager.firing() if "/cpu/" not in series}
            assert lasting == {(DEAD, "silent"), (FILLING, "limit")}
    assert not pipeline.judge.messages(pipeline.app.dead_letters)
