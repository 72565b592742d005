"""Results as Avro, judged by confluent-kafka's deserializer on a real registry."""

import json
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import SerializationContext

from streamfilter.engine import Catalog, Engine, Options
from streamfilter.errors import InputError
from streamfilter.model.document import Document
from streamfilter.sources.formats import Registry
from tests.engine.streams import SEASONAL, decoded
from tests.kafka.processes import json_lines
from tests.sources.formats.support import serving

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

LARGER = Document(SEASONAL, series="sensor-1*", adaptive=True)


def as_json(pipeline, documents, options):
    """What an unbroken engine makes of the input, partition by partition."""
    rows = []
    for _, messages in sorted(pipeline.judge.read(pipeline.app.input).items()):
        engine = Engine(Catalog(documents), replace(options, encoding="json"))
        rows += decoded(engine.process([m.key() for m in messages], [m.value() for m in messages]))
    return rows


def deserialized(pipeline, url):
    topic = pipeline.app.results
    read, context = AvroDeserializer(SchemaRegistryClient({"url": url})), SerializationContext(topic, "value")
    return [read(m.value(), context) for _, own in sorted(pipeline.judge.read(topic).items()) for m in own]


@contextmanager
def gate(url):
    """The registry behind a proxy that answers 503 until the event is set."""
    opened, direct = threading.Event(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    parts = urlsplit(url)

    def answer(request):
        body = request.rfile.read(int(request.headers.get("Content-Length", 0))) or None
        if not opened.is_set():
            return 503, {}
        headers = {"Content-Type": request.headers["Content-Type"]}
        try:
            reply = direct.open(urllib.request.Request(f"http://{parts.netloc}{request.path}", body, headers))
        except urllib.error.HTTPError as error:
            reply = error
        with reply:
            return reply.status, reply.read()

    with serving(answer) as front:
        yield front + parts.path, opened


def test_models_of_two_sizes_share_a_schema_and_tail_reads_it(pipeline, schema_registry):
    documents, options = [pipeline.document, LARGER], Options(3, encoding="avro")
    pipeline.publish(*documents).send(300)
    pipeline.work_here(options=options, registry=Registry(schema_registry))
    expected = [{"rarity": None} | row for row in as_json(pipeline, documents, options)]
    assert deserialized(pipeline, schema_registry) == expected
    assert {len(row["state"]) for row in expected} == {2, 5}
    client = SchemaRegistryClient({"url": schema_registry})
    assert len(client.get_versions(f"{pipeline.app.results}-value")) == 1

    tail = ("tail", "--from-beginning", "--no-follow")
    shown = json_lines(pipeline.command(*tail, "--schema-registry", schema_registry).stdout)
    assert sorted(shown, key=place) == sorted(expected, key=place)
    with pytest.raises(InputError, match="--schema-registry"):
        pipeline.command(*tail)
    with gate(schema_registry) as (url, _), pytest.raises(ConnectionError, match="schema registry"):
        pipeline.command(*tail, "--schema-registry", url)


def place(row):
    return row["series"], row["t"]


def test_a_registry_that_is_down_stalls_the_worker_and_nothing_is_lost(pipeline, schema_registry):
    fields = "series,t,value,state,forecast_t"
    later = replace(LARGER, series="later")
    with gate(schema_registry) as (url, opened):
        pipeline.publish().send(100)
        worker = pipeline.start("--encoding", "avro", "--flat", "--fields", fields, "--schema-registry", url)
        worker.logged("cannot answer now").unready("waiting for the schema registry")
        assert pipeline.answered() == 0
        opened.set()
        pipeline.drain()

        opened.clear()
        pipeline.send(100)
        pipeline.drain()
        pipeline.publish(later)
        worker.unready("waiting for the schema registry")
        pipeline.produce([("later", json.dumps({"y": t})) for t in range(20)])
        pipeline.send(100)
        opened.set()
        pipeline.drain()
        worker.ready().terminate()
    expected = as_json(pipeline, [pipeline.document, later], Options(fields=fields, flat=True))
    assert deserialized(pipeline, schema_registry) == expected


def test_a_strict_registry_takes_other_fields_and_refuses_other_types(pipeline, schema_registry):
    registry, subject = Registry(schema_registry), f"{pipeline.app.results}-value"

    def register(**settings):
        engine = Engine(Catalog([pipeline.document]), Options(encoding="avro", **settings))
        return registry.register(subject, *engine.schemas())

    first = register(fields="t,value")
    SchemaRegistryClient({"url": schema_registry}).set_compatibility(subject, "FULL")
    assert len({first, register(), register(fields="forecast_t,value")}) == 3
    pipeline.publish().send(10)
    with pytest.raises(InputError, match="refuses the schema"):
        pipeline.refused(options=Options(encoding="avro", flat=True), registry=registry)
    assert pipeline.answered() == 0


def test_avro_needs_a_registry(pipeline):
    with pytest.raises(InputError, match="--schema-registry"):
        pipeline.work_here(options=Options(encoding="avro"))
