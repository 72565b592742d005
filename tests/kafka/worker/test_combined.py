"""Readings that give no result of their own are still taken exactly once."""

import json

import msgpack
import pytest

from streamfilter.engine import Catalog, Engine
from tests.kafka.pipeline import trend
from tests.kafka.processes import wait_for

pytestmark = pytest.mark.kafka


def offset(pipeline):
    states = {message.key(): message.value() for message in pipeline.judge.messages(pipeline.app.state)}
    return json.loads(states.get(b"\xffposition", "{}")).get("offset")


def test_open_periods_pass_from_one_worker_to_the_next(pipeline):
    document = trend(period="1min", combine="sum")
    pipeline.publish(document, partitions=1)
    rows = [(key, msgpack.packb({"t": 10 * n, "y": n})) for n in range(31) for key in (b"a", b"b")]
    combined = 0
    # The first worker ends before any period has, and so writes states alone.
    for first, stop in ((0, 6), (6, 40), (40, 62)):
        pipeline.produce(rows[first:stop])
        metrics = pipeline.work_here(
            until=lambda stop=stop: wait_for(lambda: offset(pipeline) == stop, "the commit")
        )
        combined += metrics.get_sample_value("streamfilter_records_total", {"outcome": "combined"})
    unbroken = Engine(Catalog([document])).process(*zip(*rows, strict=True))
    assert [message.value() for message in pipeline.judge.messages(pipeline.app.results)] == unbroken.values
    assert [row["value"][0] for row in pipeline.results()[::2]] == [
        sum(range(n, n + 6)) for n in range(0, 30, 6)
    ]
    assert (combined, pipeline.judge.count(pipeline.app.dead_letters)) == (52, 0)
