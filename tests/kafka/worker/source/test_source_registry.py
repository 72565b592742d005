"""Avro through a source, from a real registry that is out of reach for a while."""

import threading
import urllib.request

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.kafka.processes import START_SECONDS, wait_for
from tests.sources.formats.support import serving

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

SCHEMA = """{"type": "record", "name": "Reading", "fields": [
    {"name": "id", "type": "string"}, {"name": "at", "type": "long"}, {"name": "value", "type": "double"}]}"""


def test_a_registry_that_is_down_stalls_the_source_alone_and_makes_no_dead_letter(pipeline, schema_registry):
    up, direct = threading.Event(), urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def relay(request):
        if not up.is_set():
            return 503, b""
        with direct.open(schema_registry + request.path) as reply:
            return reply.status, reply.read()

    pipeline.publish().source(rules='series = "{id}"\nfields = { t = "at", y = "value" }')
    with SchemaRegistryClient({"url": schema_registry}) as client:
        serialize, context = (
            AvroSerializer(client, SCHEMA),
            SerializationContext(pipeline.topic, MessageField.VALUE),
        )
        for step in range(100):
            value = serialize({"id": "pump", "at": 10 * step, "value": step / 4}, context)
            pipeline.produce([(None, value)], pipeline.topic, partition=step % 4)
            pipeline.plain.append(("pump", {"t": 10 * step, "y": step / 4}))
    with serving(relay) as url:
        worker = pipeline.start("--schema-registry", url).logged("; waiting for it", START_SECONDS)
        worker.unready("waiting for the schema registry")
        wait_for(lambda: worker.metric("source_lag_records") == 100, "the lag to show")
        pipeline.produce([("plain", b"\x81\xa1y\x01")])
        pipeline.plain.append(("plain", {"y": 1}))
        wait_for(lambda: pipeline.judge.count(pipeline.app.results) == 1, "the filter to go on")
        assert worker.metric("source_messages_total") == worker.metric("recoveries_total") == 0
        up.set()
        pipeline.check()
        worker.ready()
