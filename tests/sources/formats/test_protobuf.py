import pytest
from google.protobuf import text_format

from streamfilter.sources.formats import Unreadable
from tests.sources.formats.protos import METER, UNITS, generated
from tests.sources.formats.support import decoder_of

ZEROS = {
    "id": "",
    "kw": 0.0,
    "unit": "WATT",
    "at": None,
    "volts": None,
    "amps": None,
    "phases": [],
    "tags": {},
    "price": None,
}


@pytest.fixture(scope="module")
def read():
    return decoder_of("protobuf", METER, **{"common/units.proto": UNITS})


def test_zero_is_zero_and_unset_is_missing(read):
    assert read(b"\0") == [ZEROS]
    set_to_zero = generated().Meter(volts={}, amps=0.0)
    assert read(b"\0" + set_to_zero.SerializeToString()) == [ZEROS | {"volts": 0.0, "amps": 0.0}]


def test_a_full_message(read):
    text = """id: "a" kw: 2.5 unit: KILOWATT at {seconds: 1772375400 nanos: 250000000} volts {value: 230}
        phases {number: -1} phases {} tags {key: "b" value: 2} tags {key: "a"}
        price {units: -1 nanos: -750000000}"""
    message = text_format.Parse(text, generated().Meter())
    assert read(b"\0" + message.SerializeToString()) == [
        {
            "id": "a",
            "kw": 2.5,
            "unit": "KILOWATT",
            "at": "2026-03-01T14:30:00.250000Z",
            "volts": 230.0,
            "amps": None,
            "phases": [{"number": -1}, {"number": 0}],
            "tags": {"a": 0, "b": 2},
            "price": -1.75,
        }
    ]


@pytest.mark.parametrize("body", [b"", b"\1", b"\2\x7e", b"\4\0", b"\0\x11\0", b"\0\x0a\x01\xff"])
def test_broken_indexes_and_messages(read, body):
    with pytest.raises(Unreadable):
        read(body)


def test_a_nested_type_after_a_map_is_found_or_refused_but_never_mistaken():
    schema = """syntax = "proto3";
        message One { map<string, int32> m = 1; message A { int32 a = 1; } }
        message Two { map<string, int32> m = 1; message A { int32 a = 1; } message B { int32 b = 1; } }"""
    read = decoder_of("protobuf", schema)
    assert read(b"\4\0\0\x08\x07") == read(b"\4\0\2\x08\x07") == [{"a": 7}]
    with pytest.raises(Unreadable, match=r"Two\.A or Two\.B"):
        read(b"\4\2\2\x08\x07")


def test_text_as_confluents_java_tools_write_it():
    from confluent_kafka.schema_registry.confluent.type.decimal_pb2 import Decimal

    schema = """syntax = "proto3"; import "confluent/meta.proto"; import "confluent/type/decimal.proto";
        message Row {
          confluent.type.Decimal price = 1 [(confluent.field_meta) = {params: [{key: "scale", value: "2"}]}];
          repeated TagsEntry tags = 2;
          message TagsEntry { option map_entry = true; string key = 1; int32 value = 2; }
        }"""
    price = Decimal(value=b"\x30\x39", scale=2).SerializeToString()
    body = b"\0\x0a" + bytes([len(price)]) + price + b"\x12\x05\x0a\x01a\x10\x07"
    assert decoder_of("protobuf", schema)(body) == [{"price": 123.45, "tags": {"a": 7}}]


def test_limits():
    fields = "".join(f"int32 f{number} = {number};" for number in range(2, 100))
    read = decoder_of("protobuf", f'syntax = "proto3"; message Tree {{ repeated Tree below = 1; {fields} }}')
    deep = b""
    for _ in range(40):
        deep = b"\x0a" + bytes([len(deep)]) + deep
    for body in (deep, b"\x0a\0" * 200_000):
        with pytest.raises(Unreadable) as caught:
            read(b"\0" + body)
        assert caught.value.code == "too_large"


def test_bad_schemas(tmp_path):
    with pytest.raises(Unreadable, match=r"not valid Protobuf: .*absent\.proto"):
        decoder_of("protobuf", 'syntax = "proto3"; import "absent.proto";')(b"\0")
    for name in (str(tmp_path / "out.proto"), "../out.proto"):
        with pytest.raises(Unreadable, match="no plain relative path"):
            decoder_of("protobuf", UNITS, **{name: UNITS})(b"\0")
    assert not list(tmp_path.iterdir())
