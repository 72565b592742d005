import json
import logging

import pytest

from streamfilter.monitor.logs import configure_logs

ours, client = logging.getLogger("streamfilter.test"), logging.getLogger("aiokafka.conn")


@pytest.fixture(autouse=True)
def restored_logging(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    yield
    logging.captureWarnings(False)
    for name in ("streamfilter", "aiokafka"):
        logging.getLogger(name).setLevel(logging.NOTSET)


def test_json_is_one_object_a_line(capsys):
    configure_logs("json")
    ours.info("two\nlines", extra={"partition": 0})
    ours.debug("hidden")
    ours.error("failed", exc_info=ValueError("why"))
    first, second = map(json.loads, capsys.readouterr().err.splitlines())
    assert first.pop("time").endswith("+00:00")
    assert first == {"level": "info", "logger": "streamfilter.test", "message": "two\nlines", "partition": 0}
    assert "ValueError: why" in second["traceback"]


def test_text_from_a_topic_cannot_forge_a_line(capsys):
    configure_logs("text")
    ours.warning("bad key %s", "a\n2026 error \x1b[2J")
    [line] = capsys.readouterr().err.splitlines()
    assert line.endswith(r"warning bad key a\n2026 error \x1b[2J")


def test_the_client_never_logs_its_requests_and_does_not_repeat_itself(capsys):
    configure_logs("text", "debug")
    client.debug("Request %s", "password")
    for attempt in range(100):
        client.error("Unable connect, attempt %d", attempt)
    [line] = capsys.readouterr().err.splitlines()
    assert line.endswith("attempt 0")
