"""A page that is served and fed in this process, and results to feed it with."""

import asyncio
import json
import math
import threading
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from urllib.parse import quote, urlencode, urlsplit

from streamfilter.kafka.failures import run
from streamfilter.model.document import Document, write_documents
from streamfilter.ui.files import FileFeed
from streamfilter.ui.server import serve
from streamfilter.ui.topics import TopicFeed
from tests.kafka.processes import command, wait_for

AWKWARD_IDS = [
    "a/b/../c",
    "..",
    "100% + 5%2F?x=1&y#z",
    "<script>window.ran = 1</script>",
    '<img src=x onerror="window.ran = 1">',
    '<a href="/x">b</a><br>%{y} $x^2$',
    "=1+1",
    "#1",
    "007",
    'two\nlines, "quoted"',
    "Zürich 東京 `x`",
]


def result(series, t, value=1.0, **fields):
    """Made by hand, so that each number tells where it came from."""
    labels = {
        "series": series,
        "t": t,
        "model": "m",
        "version": "v1",
        "status": "ok",
        "gap": 0,
        "revision": 0,
    }
    numbers = {"value": [value], "estimate": [value + 0.5], "p_value": 0.5}
    for name, shift in (("forecast", 0), ("forecast_lower", -3), ("forecast_upper", 3)):
        numbers[name] = [[value + step + shift] for step in (1, 2)]
    return labels | numbers | fields


def alert(series, t, kind="anomaly", state="firing", **fields):
    return {"series": series, "kind": kind, "state": state, "t": t, **fields}


def append(path, rows):
    with path.open("a", encoding="utf-8") as file:
        file.writelines(json.dumps(row) + "\n" for row in rows)
    return path


def level(**keys):
    return Document.from_dict({"kind": "local_level", "params": {"obs_var": 1.0, "level_var": 0.1}, **keys})


def incidents(start=1772409600):
    """A model with alerts, and 120 minutes in which a load jumps at the end, a disk fills and a fan stops."""
    params = {"obs_var": 1, "level_var": 0.01, "slope_var": 0.00001}
    keys = {"alert_threshold": 1e-4, "alert_above": 90, "alert_ahead": "30min", "silent_after": "5min"}
    model = {"kind": "linear_trend", "period": "1min", "adaptive": True, "params": params, **keys}
    readings = []
    for n in range(120):
        noise = math.sin(n * n)
        values = {"load": 20 + noise + 15 * (n == 119), "disk": 56 + n / 4 + noise / 10}
        if not (30 < n < 40 or n > 100):
            values["fan"] = 50 + noise
        readings += [{"series": name, "t": start + 60 * n, "y": y} for name, y in values.items()]
    return Document.from_dict(model), readings


def run_on(folder, documents, readings, output, *arguments):
    write_documents(folder / "model.jsonl", documents)
    (folder / "readings.jsonl").unlink(missing_ok=True)
    data = append(folder / "readings.jsonl", readings)
    command("run", folder / "model.jsonl", data, "--output", folder / output, *arguments)
    return folder / output


class Served:
    def __init__(self, url, board=None):
        self.url, self.board = url, board

    def request(self, path, method="GET", **headers):
        connection = HTTPConnection(urlsplit(self.url).netloc, timeout=60)
        try:
            connection.request(method, path, headers=headers)
            reply = connection.getresponse()
            return reply.status, reply.read()
        finally:
            connection.close()

    def json(self, path, status=200):
        found, body = self.request(path)
        assert found == status, body
        return json.loads(body)

    def series(self, series, status=200):
        return self.json("/api/series/" + quote(series, safe=""), status)

    def overview(self, until=lambda overview: overview["progress"] == 1, **query):
        return self._await("overview", query, until)

    def chart(self, series, until=lambda chart: True, **query):
        def ready(answer):
            return not answer["searching"] and answer["chart"] and until(answer["chart"])

        return self._await("chart", {"series": series, **query}, ready)["chart"]

    def _await(self, route, query, until):
        def ask():
            answer = self.json(f"/api/{route}?{urlencode(query)}")
            return until(answer) and answer

        return wait_for(ask, f"the {route}", 60)


@contextmanager
def file_page(results, alerts=None, dead_letters=None, model=None, address="0", hosts=()):
    done = threading.Event()
    with FileFeed(results, alerts, dead_letters, model) as feed, serve(feed.board, address, hosts) as url:

        def keep_reading():
            while not done.wait(0 if feed.step() else 0.02):
                pass

        thread = threading.Thread(target=keep_reading)
        thread.start()
        try:
            yield Served(url, feed.board)
        finally:
            done.set()
            thread.join()


@contextmanager
def topic_page(connection, app, registry=None):
    feed, done = TopicFeed(connection, app, registry), threading.Event()

    async def keep_reading():
        following = asyncio.ensure_future(feed.follow())
        await asyncio.to_thread(done.wait)
        following.cancel()
        with suppress(asyncio.CancelledError):
            await following

    thread = threading.Thread(target=lambda: run(keep_reading()))
    thread.start()
    try:
        with serve(feed.board, "0") as url:
            yield Served(url, feed.board)
    finally:
        done.set()
        thread.join()
