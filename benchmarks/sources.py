"""A source and the filter in one worker, on an unkeyed topic, beside a worker on plain messages."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from typing import Any

import fastavro
import msgspec
from confluent_kafka import TopicPartition

from benchmarks import contenders
from benchmarks.measuring import Plan
from benchmarks.pipeline import PARTITIONS, Pipeline, local_broker
from benchmarks.report import Rows, Table, times
from benchmarks.service import PERIODS, SERIES, speeds
from benchmarks.workload import Workload
from streamfilter.sources.formats import Registry
from tests.support.broker import LocalCluster
from tests.support.registry import local_registry

FIELDS = ("used", "free", "cached", "buffered", "shared")
RULES = 'series = "{tags.host}/{name}/{field}"\n[fields]\nt = "timestamp"\ny = "fields.*"\n'
RATES = ("Readings per CPU-second", "Per second", "Per CPU-second of the broker")
SCHEMA = {
    "type": "record",
    "name": "Metric",
    "fields": [
        {"name": "fields", "type": {"type": "map", "values": "double"}},
        {"name": "name", "type": "string"},
        {"name": "tags", "type": {"type": "map", "values": "string"}},
        {"name": "timestamp", "type": "long"},
    ],
}


@dataclass(frozen=True)
class Telegraf(Workload):
    """Messages without a key, each with `width` readings of one host."""

    width: int = len(FIELDS)
    serialize: Callable[[Any], bytes] = msgspec.json.encode

    @cached_property
    def keys(self) -> list[bytes]:
        return [f"host-{n // self.width}/mem/{FIELDS[n % self.width]}".encode() for n in range(self.series)]

    def messages(self, periods: range) -> Iterator[tuple[Any, bytes]]:
        for t in periods:
            for host, values in enumerate(self.y[t].reshape(-1, self.width).tolist()):
                fields, tags = dict(zip(FIELDS, values, strict=False)), {"host": f"host-{host}"}
                yield None, self.serialize({"fields": fields, "name": "mem", "tags": tags, "timestamp": t})


class SourcePipeline(Pipeline):
    """Its input is the source's topic."""

    def __init__(self, broker: LocalCluster, workload: Workload, name: str) -> None:
        super().__init__(broker, workload, name)
        self._observations, self.input = self.input, f"{self.app}-metrics"
        self._source = self.enter_context(self._consumer(f"{self.app}:source", "read_uncommitted"))

    def _has_committed(self, ends: list[int]) -> bool:
        def reached(group: Any, topic: str, ends: list[int]) -> bool:
            committed = group.committed([TopicPartition(topic, p) for p in PARTITIONS])
            return all(max(place.offset, 0) >= end for place, end in zip(committed, ends, strict=True))

        observations = self._observations
        return reached(self._source, self.input, ends) and reached(
            self._offsets, observations, self._ends(observations)
        )


@contextmanager
def with_source(broker: LocalCluster, workload: Workload, *options: object) -> Iterator[Pipeline]:
    with SourcePipeline(broker, workload, "streamfilter with a source") as pipeline:
        pipeline.create_topics()
        contenders.publish(pipeline)
        file = contenders.scratch_folder(pipeline) / "source.toml"
        file.write_text(f'topics = ["{pipeline.input}"]\n{RULES}')
        contenders.Worker(pipeline, "--source", file, *options).wait_until_running()
        yield pipeline


def _avro(url: str) -> Callable[[Any], bytes]:
    """Confluent's wire format."""
    number = Registry(url).register("metrics-value", SCHEMA)
    opening, schema = b"\0" + number.to_bytes(4), fastavro.parse_schema(SCHEMA)

    def serialize(message: Any) -> bytes:
        fastavro.schemaless_writer(body := BytesIO(), schema, message)
        return opening + body.getvalue()

    return serialize


def source(plan: Plan) -> Rows:
    size = plan.scaled(SERIES, 40) // len(FIELDS) * len(FIELDS), PERIODS * (plan.runs + 2)
    yield Table(f"Through a source, {size[0]:,} trend series", ("Input", *RATES, "Against the first"))
    with local_broker() as broker, local_registry() as url, ExitStack() as running:
        cases = {}
        if plan.release:
            earlier = contenders.earlier_release(broker, Workload(*size), plan.release)
            cases["plain messages, the earlier release"] = earlier
        cases |= {
            "plain messages, no source": contenders.streamfilter(broker, Workload(*size)),
            "JSON, 5 readings a message": with_source(broker, Telegraf(*size)),
            "JSON, 1 reading a message": with_source(broker, Telegraf(*size, width=1)),
            "Avro, 5 readings a message": with_source(
                broker, Telegraf(*size, serialize=_avro(url)), "--schema-registry", url
            ),
        }
        measured = speeds({running.enter_context(case): PERIODS // 2 for case in cases.values()}, plan)
    for name, speed in zip(cases, measured, strict=True):
        yield (name, *speed.cells(), times(speed.per_cpu_second / measured[0].per_cpu_second))
