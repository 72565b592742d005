"""`init` on a real broker."""

import json
import threading
import tomllib
from itertools import chain

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from streamfilter.errors import InputError
from streamfilter.kafka.failures import run
from streamfilter.kafka.models import current_models
from streamfilter.kafka.tools.setup import sample_topics
from streamfilter.sources.source import read_source
from tests.kafka.judge import SECONDS
from tests.kafka.processes import START_SECONDS, wait_for
from tests.sources.formats.protos import generated
from tests.sources.guess.feeds import moments, telegraf

pytestmark = pytest.mark.kafka


@pytest.fixture
def topic(pipeline):
    pipeline.judge.create(name := f"{pipeline.app.name}-metrics", 3)
    return name


def send(pipeline, topic, rounds):
    producer = pipeline.judge.producer()
    for number, message in enumerate(telegraf(rounds)):
        producer.produce(topic, json.dumps(message), partition=number // 5 % 3)
    assert producer.flush(SECONDS) == 0


def init(pipeline, topic, *arguments):
    return pipeline.command("init", "--topic", topic, "--dir", pipeline.folder, *arguments)


def versions(pipeline):
    return sorted(run(current_models(pipeline.connection, pipeline.app)).versions())


def test_init_and_a_worker_answer_every_reading(pipeline, topic):
    send(pipeline, topic, 10)
    source, app, judge = pipeline.folder / "source.toml", pipeline.app, pipeline.judge
    where = f"-b {pipeline.connection.bootstrap_server} --app {app.name}"
    assert init(pipeline, topic).stdout.endswith(
        f"  streamfilter worker --source {source} --horizon 30 {where}\n  streamfilter ui {where}\n"
        f"  streamfilter check --source {source} {where}\n"
    )
    pipeline.work_here(
        lambda: wait_for(lambda: judge.count(app.results) == 10 * 36, "every result", START_SECONDS),
        source=read_source(source),
    )
    assert judge.count(app.dead_letters) == judge.count(app.alerts) == 0


def test_nothing_is_replaced_unasked(pipeline, topic):
    send(pipeline, topic, 3)
    model = pipeline.folder / "model.toml"
    model.write_text("mine")
    with pytest.raises(InputError, match=r"model\.toml exists, so nothing was written"):
        init(pipeline, topic)
    assert [(path.name, path.read_text()) for path in pipeline.folder.glob("*.toml")] == [
        (model.name, "mine")
    ]
    assert not pipeline.judge.topic(pipeline.app.models)

    before = versions(pipeline.publish())
    assert f"streamfilter publish {model}" in init(pipeline, topic, "--force").stdout
    assert tomllib.loads(model.read_text())["adaptive"]
    assert versions(pipeline) == before


def test_an_empty_topic_is_waited_on_and_then_explained(pipeline, topic):
    with pytest.raises(InputError, match=f"there is no topic {topic}s: did you mean {topic}"):
        init(pipeline, topic + "s")
    with pytest.raises(InputError, match="has no records: start the producer"):
        init(pipeline, topic, "--wait", "0.1s")
    assert not list(pipeline.folder.glob("*.toml"))
    (sender := threading.Timer(0.5, send, (pipeline, topic, 3))).start()
    assert "streamfilter publish" in init(pipeline, topic, "--wait", "2min", "--no-publish").stdout
    sender.join()
    assert not pipeline.judge.topic(pipeline.app.models)


@pytest.mark.parametrize("key", [None, b"k"])
def test_the_sample_of_scattered_series_covers_one_span_of_time(pipeline, topic, key):
    places = [(0, 0, 0, 1, 1, 2)[number % 6] for number in range(600)]
    producer = pipeline.judge.producer()
    for number, place in enumerate(places):
        producer.produce(topic, str(number), key, partition=place, timestamp=1_700_000_000_000 + number)
    assert producer.flush(SECONDS) == 0

    async def sampled():
        async with pipeline.connection.client() as client:
            return [int(each.value) for each in await sample_topics(client, [topic], 90)]

    tails = [[number for number in range(600) if places[number] == place][-30:] for place in range(3)]
    assert run(sampled()) == (sorted(chain(*tails)) if key else [*range(540, 600)])


@pytest.mark.slow
def test_protobuf_from_a_real_registry(pipeline, topic, schema_registry):
    meter = generated().Meter
    with SchemaRegistryClient({"url": schema_registry}) as client:
        serialize, context = (
            ProtobufSerializer(meter, client),
            SerializationContext(topic, MessageField.VALUE),
        )
        messages = [meter(id=f"m{n}", kw=step % 3, at={"seconds": at}) for at, n, step in moments(9)]
        pipeline.produce([(None, serialize(message, context)) for message in messages], topic)
    said = init(pipeline, topic, "--schema-registry", schema_registry).stdout
    assert f"source.toml -b {pipeline.connection.bootstrap_server}" in said
    assert f"--schema-registry {schema_registry}" in said
    source = tomllib.loads((pipeline.folder / "source.toml").read_text())
    assert (source["format"], source["series"]) == ("protobuf", "{id}")
    assert source["fields"] == {"t": "at", "y": "kw"}
