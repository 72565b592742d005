"""Records from confluent-kafka's serializers on a real registry, and from Kafka Connect's converter."""

import base64
import http.client
import json
import ssl
import subprocess
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext

from streamfilter.errors import InputError
from streamfilter.sources.formats import (
    Registry,
    RegistryDown,
    detect_format,
    detect_key_format,
    key_decoder,
    value_decoder,
)
from tests.sources.formats.protos import METER, UNITS, generated
from tests.sources.formats.support import apache_avro, framed, record, serving
from tests.support.broker import SMALL_JVM, maven_jars
from tests.support.broker_fixtures import required
from tests.support.certificates import KEY_PASSWORD, issue_certificates

pytestmark = pytest.mark.slow

AT = datetime(2026, 3, 1, 14, 30, tzinfo=UTC)
HERE = Path(__file__).parent


@pytest.fixture
def client(schema_registry):
    return SchemaRegistryClient({"url": schema_registry})


@pytest.fixture
def topic(app_name):
    return SerializationContext(app_name, "value")


def test_avro_whose_schema_changes_in_mid_stream(schema_registry, client, topic):
    old = record("Meter", at={"type": "long", "logicalType": "timestamp-millis"}, kw="int")
    price = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    new = record(
        "Meter", price=["null", price], kw="double", at={"type": "long", "logicalType": "timestamp-micros"}
    )
    first = AvroSerializer(client, json.dumps(old))({"at": AT, "kw": 2}, topic)
    second = AvroSerializer(client, json.dumps(new))({"at": AT, "kw": 2.5, "price": Decimal("0.31")}, topic)
    registry = Registry(schema_registry)
    decode = value_decoder("auto", registry)
    was, now = (
        {"at": "2026-03-01T14:30:00Z", "kw": 2},
        {"at": "2026-03-01T14:30:00Z", "kw": 2.5, "price": 0.31},
    )
    assert [decode(each) for each in (first, second, first)] == [[was], [now], [was]]
    assert detect_format(first, registry) == "avro"


def test_avro_keys_and_references(schema_registry, client, app_name):
    site = record("grid.Site", name="string")
    client.register_schema(f"{app_name}/site", Schema(json.dumps(site), "AVRO"))
    references = [SchemaReference("grid.Site", f"{app_name}/site", 1)]
    schema = Schema(json.dumps(record("grid.Key", site="grid.Site", id="long")), "AVRO", references)
    key = {"site": {"name": "north"}, "id": 7}
    data = AvroSerializer(client, schema)(key, SerializationContext(app_name, "key"))
    assert key_decoder("auto", Registry(schema_registry))(data) == key
    assert detect_key_format(data, Registry(schema_registry)) == "avro"
    text = AvroSerializer(client, '"string"')("north", SerializationContext(f"{app_name}-text", "key"))
    assert key_decoder("avro", Registry(schema_registry))(text) == "north"


def test_json_schema(schema_registry, client, topic):
    schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Meter", "type": "object"}
    schema["properties"] = {"kw": {"type": "number"}}
    data = JSONSerializer(json.dumps(schema), client)({"kw": 2.5}, topic)
    for registry in (Registry(schema_registry), None):
        assert value_decoder("auto", registry)(data) == value_decoder("json", registry)(data) == [{"kw": 2.5}]
        assert detect_format(data, registry) == "json"


def test_protobuf_with_references_and_nested_types(schema_registry, client, topic):
    def written(message):
        return ProtobufSerializer(type(message), client)(message, topic)

    registry = Registry(schema_registry)
    decode = value_decoder("auto", registry)
    meter = written(generated().Meter(id="a", unit="KILOWATT", at=AT, volts={"value": 230}))
    [message] = decode(meter)
    wanted = {
        "id": "a",
        "kw": 0.0,
        "unit": "KILOWATT",
        "at": "2026-03-01T14:30:00Z",
        "volts": 230.0,
        "amps": None,
    }
    assert {name: message[name] for name in wanted} == wanted
    assert decode(written(generated().Site.Cellar(depth=2.5))) == [{"depth": 2.5}]
    assert detect_format(meter, registry) == "protobuf"


def test_protobuf_registered_as_text(schema_registry, client, app_name):
    client.register_schema(f"{app_name}-units", Schema(UNITS, "PROTOBUF"))
    references = [SchemaReference("common/units.proto", f"{app_name}-units", 1)]
    number = client.register_schema(app_name, Schema(METER, "PROTOBUF", references))
    data = framed(b"\0" + generated().Meter(kw=2.5, unit="KILOWATT").SerializeToString(), number)
    [message] = value_decoder("protobuf", Registry(schema_registry))(data)
    assert (message["kw"], message["unit"]) == (2.5, "KILOWATT")


def test_a_registered_schema_serves_confluents_reader(schema_registry, client, topic):
    registry, subject, schema = (
        Registry(schema_registry),
        f"{topic.topic}-value",
        record("Result", y="double"),
    )
    number = registry.register(subject, schema)
    assert registry.register(subject, json.dumps(schema)) == number
    assert AvroDeserializer(client)(framed(apache_avro(schema, {"y": 1.5}), number), topic) == {"y": 1.5}
    client.set_compatibility(subject, "BACKWARD")
    with pytest.raises(InputError, match="refuses the schema"):
        registry.register(subject, record("Result", y="string"))
    with pytest.raises(RegistryDown, match="does not know schema 999999"):
        registry.schema(999_999)
    with pytest.raises(RegistryDown, match="check the path"):
        Registry(schema_registry.removesuffix("/v6")).schema(number)


def test_behind_mutual_tls_and_basic_authentication(schema_registry, app_name, tmp_path):
    keys = issue_certificates(tmp_path)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=keys / "ca.crt")
    tls.load_cert_chain(keys / "broker.pem")
    tls.verify_mode = ssl.CERT_REQUIRED
    behind = urlsplit(schema_registry)

    def forward(request):
        body = request.rfile.read(int(request.headers.get("Content-Length", 0)))
        if (
            request.headers["Authorization"]
            != "Basic " + base64.b64encode("reader:hörse:7".encode()).decode()
        ):
            return 401, {"error_code": 401}
        with closing(http.client.HTTPConnection(behind.netloc)) as link:
            link.request(request.command, behind.path + request.path, body, dict(request.headers))
            reply = link.getresponse()
            return reply.status, reply.read()

    right = {"username": "reader", "password": "hörse:7", "ca": keys / "ca.crt"}
    right |= {"cert": keys / "client.crt", "key": keys / "client.key", "key_password": KEY_PASSWORD}
    with serving(forward, tls) as url:
        data = framed(b"\x0e", Registry(url, **right).register(app_name, record("Count", n="long")))
        assert value_decoder("auto", Registry(url, **right))(data) == [{"n": 7}]
        for wrong, cause in [
            ({"password": "hörse:8"}, "refuses this client"),
            ({"ca": None}, "certificate verify failed"),
            ({"cert": None, "key": None}, "cannot reach"),
        ]:
            with pytest.raises(RegistryDown, match=cause) as caught:
                value_decoder("auto", Registry(url, **right | wrong))(data)
            assert "hörse" not in str(caught.value)


@contextmanager
def connect_jars():
    yield maven_jars(HERE / "connect-pom.xml")


def test_kafka_connects_json_converter():
    with required(connect_jars()) as jars:
        java = ["java", *SMALL_JVM, "-cp", f"{jars}/*", HERE / "Convert.java"]
        in_base64, numeric, key = subprocess.run(java, check=True, capture_output=True).stdout.splitlines()
    row = {
        "at": "2026-03-01T14:30:00.250000Z",
        "day": "1969-12-31",
        "clock": "14:30:00",
        "price": -26588.24,
        "none": None,
        "steps": [0.128, 0.0],
        "by_phase": {"3": 229.9},
        "tags": {"site": "north"},
        "raw": "0x01ff",
    }
    assert b'"price":"1234"' in in_base64  # which looks like a number
    assert value_decoder()(in_base64) == value_decoder()(numeric) == [row]
    assert key_decoder()(key) == 17
