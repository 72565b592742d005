"""An application on a real broker, read and written with librdkafka."""

import json
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.request import ProxyHandler, build_opener

from confluent_kafka import Consumer, Producer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from tests.release.stored import TREND
from tests.release.support import series

# A position record names its input topic, so the application's name is part of the sample.
SAMPLE_APP = "released"
SECONDS = 120
SPECS = [TREND | {"name": "plain"}, TREND | {"name": "patient", "series": "late-*", "lateness": 3}]

_Y = series(12, 9)
FIRST = [
    (key, {"t": t, "y": _Y[t]})
    for key, times in [("pump", range(4)), ("late-1", (0, 1, 2, 4))]
    for t in times
]
REST = [
    ("pump", {"t": 3, "y": 1.0}),
    ("pump", {"t": 5, "y": _Y[5]}),
    ("late-1", {"t": 3, "y": _Y[3]}),
    ("late-1", {"t": 5, "y": _Y[5]}),
]
FIRST_RESULTS, REST_RESULTS = 8, 4


def write(broker, topic, records):
    producer = Producer({"bootstrap.servers": broker, "enable.idempotence": True})
    for key, value in records:
        producer.produce(topic, value, key, partition=0)
    assert not producer.flush(SECONDS)


def observe(broker, app, messages):
    write(broker, f"{app}.observations", [(key, json.dumps(message)) for key, message in messages])


def read(broker, topic, count=None):
    """The first `count` committed records, or else all that there are."""
    settings = {"group.id": "release-pins", "enable.auto.commit": False, "enable.partition.eof": not count}
    consumer = Consumer({"bootstrap.servers": broker, "isolation.level": "read_committed", **settings})
    records, deadline = [], time.monotonic() + SECONDS
    try:
        consumer.assign([TopicPartition(topic, 0, 0)])
        while len(records) != count:
            assert time.monotonic() < deadline, f"{topic} has only {len(records)} records"
            if (record := consumer.poll(0.1)) is None:
                continue
            if record.error() is None:
                records.append(record)
            elif record.error().name() == "_PARTITION_EOF":
                break
    finally:
        consumer.close()
    return records


@contextmanager
def worker(broker, app, log):
    """Yields a function that fetches one of the worker's routes."""

    def get(route):
        address = re.search(r"http://127\.0\.0\.1:\d+", log.read_text())[0]
        with build_opener(ProxyHandler({})).open(address + route, timeout=SECONDS) as response:
            return response.read().decode()

    words = [sys.executable, "-m", "streamfilter", "worker", "-b", broker, "--app", app]
    with (
        log.open("w") as file,
        subprocess.Popen([*words, "--http", "127.0.0.1:0"], stdout=file, stderr=file) as process,
    ):
        try:
            yield get
        finally:
            process.terminate()


def metrics(get):
    """Each sample's type and labels, once the worker has counted its last commit."""
    deadline = time.monotonic() + SECONDS
    while 'reason="duplicate"} 1.0' not in (text := get("/metrics")):
        assert time.monotonic() < deadline, text
        time.sleep(0.05)
    found = {}
    # A scrape is no snapshot: that one may have begun before the commit was counted.
    time.sleep(0.2)
    for family in text_string_to_metric_families(get("/metrics")):
        for sample in family.samples:
            if sample.name.startswith("streamfilter_"):
                entry = found.setdefault(sample.name, {"type": family.type, "labels": []})
                entry["labels"].append(sample.labels)
    return found


def dead_letter(record, app):
    headers = {name: value.decode().replace(app, "APP") for name, value in record.headers()}
    headers["__streams.errors.message"] = bool(headers["__streams.errors.message"])
    return {"key": record.key().decode(), "value": record.value().decode(), "headers": headers}
