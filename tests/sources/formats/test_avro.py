import json
import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pytest

from streamfilter.limits import MAX_NESTING
from streamfilter.sources.formats import Unreadable
from tests.sources.formats.support import apache_avro, decoder_of, record

AT = datetime(2026, 3, 1, 14, 30, 0, 250_000, UTC)
MICROS = 1772375400_250000
FIXED = {"type": "fixed", "name": "F", "size": 16}


def logical(kind, name, **others):
    return {"type": kind, "logicalType": name, **others}


@pytest.mark.parametrize(
    ("kind", "written", "read"),
    [
        (logical("long", "timestamp-millis"), AT, "2026-03-01T14:30:00.250000Z"),
        (logical("long", "timestamp-micros"), AT, "2026-03-01T14:30:00.250000Z"),
        (logical("int", "date"), date(1969, 12, 31), "1969-12-31"),
        (logical("int", "time-millis"), time(14, 30), "14:30:00"),
        (logical("bytes", "decimal", precision=9, scale=2), Decimal("-26588.24"), -26588.24),
        (logical("bytes", "decimal", precision=30), Decimal(2**62 + 1), 2**62 + 1),
        (FIXED | logical("fixed", "decimal", precision=20, scale=1), Decimal("0.1"), 0.1),
        (
            {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
            MICROS,
            "2026-03-01T14:30:00.250000",
        ),
        ({"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}, 2**63 - 1, "out of range"),
        (
            record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes"),
            {"scale": 3, "value": b"\x30\x39"},
            12.345,
        ),
        ({"type": "enum", "name": "E", "symbols": ["A", "B"]}, "B", "B"),
        ({"type": "map", "values": {"type": "array", "items": "bytes"}}, {"a": [b"\x12"]}, {"a": ["0x12"]}),
        (record("Empty"), {}, {}),
    ],
)
def test_types_also_in_a_union(kind, written, read):
    for schema in (record("R", x=kind), record("R", x=["null", kind])):
        assert decoder_of("avro", schema)(apache_avro(schema, {"x": written})) == [{"x": read}]


@pytest.mark.parametrize(
    ("kind", "name", "written", "read"),
    [
        ({"type": "long"}, "timestamp-nanos", MICROS * 1000, "2026-03-01T14:30:00.250000Z"),
        ({"type": "long"}, "local-timestamp-micros", MICROS, "2026-03-01T14:30:00.250000"),
        ({"type": "bytes"}, "big-decimal", b"\x04\x30\x39\x06", 12.345),
        (FIXED, "uuid", bytes(range(16)), str(uuid.UUID(bytes=bytes(range(16))))),
    ],
)
def test_types_that_apaches_library_does_not_know(kind, name, written, read):
    assert decoder_of("avro", kind | {"logicalType": name})(apache_avro(kind, written)) == [read]


def test_referenced_types_are_found_by_namespace_and_used_twice():
    unit = {"type": "enum", "name": "Unit", "symbols": ["W", "kW"]}
    power = record("Power", at=logical("int", "date"), unit=unit) | {"namespace": "grid"}
    value = {"unit": "W", "a": {"at": AT.date(), "unit": "kW"}, "b": None}
    inline = record("R", unit=unit, a=record("P", at=logical("int", "date"), unit="Unit"), b=["null", "P"])
    schema = record("grid.R", unit="Unit", a="Power", b=["null", "grid.Power"])
    read = decoder_of("avro", schema, power=json.dumps(power))
    assert read(apache_avro(inline, value)) == [value | {"a": {"at": "2026-03-01", "unit": "kW"}}]


def test_a_change_event():
    row = record("Value", id="int", kw=logical("bytes", "decimal", precision=9, scale=2))
    source = record("Source", connector="string", ts_ms="long", table="string")
    schema = record("Envelope", before=["null", row], after=["null", "Value"], source=source, op="string")
    event = {"before": None, "after": {"id": 1, "kw": Decimal("2.50")}, "op": "c"}
    event["source"] = {"connector": "postgresql", "ts_ms": 1000, "table": "meters"}
    read = decoder_of("avro", schema)
    about = {"__op": "c", "__table": "meters", "__source_ts": "1970-01-01T00:00:01Z"}
    assert read(apache_avro(schema, event)) == [{"id": 1, "kw": 2.5} | about]
    assert read(apache_avro(schema, event | {"before": event["after"], "after": None, "op": "d"})) == []


def doubling(levels):
    schema = record("L0")
    for level in range(1, levels):
        schema = record(f"L{level}", a=schema, b=f"L{level - 1}")
    return schema


HUGE = apache_avro("long", 2**60)
CHAIN = record("Link", next=["null", "Link"])


@pytest.mark.parametrize(
    ("schema", "body"),
    [
        (CHAIN, b"\2" * 400_000),
        (CHAIN, b"\2" * MAX_NESTING + b"\0"),
        (record("Loop", next="Loop"), b""),
        ({"type": "array", "items": "null"}, HUGE),
        ({"type": "array", "items": record("Empty")}, HUGE),
        (doubling(60), b""),
    ],
    ids=["long chain", "chain", "loop", "nulls", "empty records", "doubling"],
)
def test_endless_messages_are_too_large(schema, body):
    with pytest.raises(Unreadable) as caught:
        decoder_of("avro", schema)(body)
    assert caught.value.code == "too_large"


def test_a_recursive_type_is_read_up_to_the_limit():
    read = decoder_of("avro", CHAIN)
    with pytest.raises(Unreadable):
        read(b"\2" * 10)
    assert str(read(b"\2" * (MAX_NESTING - 1) + b"\0")).count("next") == MAX_NESTING


@pytest.mark.parametrize(
    ("schema", "body"),
    [
        ('"double"', b"\0" * 7),
        ('"double"', b"\0" * 9),
        ('"bytes"', HUGE),
        ('"bytes"', b"\1ab"),
        ('["null", "int"]', b"\4\2"),
        ({"type": "enum", "name": "E", "symbols": ["A", "B"]}, b"\4"),
        ('["null", "int"]', b"\1\2"),
        ({"type": "enum", "name": "E", "symbols": ["A", "B"]}, b"\1"),
        ({"type": "map", "values": ["null", "int"]}, b"\2\2a\1\2\0"),
        (record("R", a={"type": "enum", "name": "E", "symbols": ["A", "B"]}, b="E"), b"\0\1"),
        (record("R", a=record("P", x=["null", "int"]), b=["null", "P"]), b"\0\2\1\2"),
        ({"type": "array", "items": "double"}, HUGE),
        ('"Unknown"', b"\2"),
        ("{", b"\2"),
    ],
)
def test_broken_records_and_schemas(schema, body):
    with pytest.raises(Unreadable, match="Avro"):
        decoder_of("avro", schema)(body)
