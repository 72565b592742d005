"""Damaged records give plain values or Unreadable, and nothing else."""

import json
import random
from collections import Counter
from pathlib import Path

import msgpack
import msgspec
import pytest

from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.sources.formats import NumberOrBase64, Unreadable, key_decoder, value_decoder
from streamfilter.sources.formats.registry import Schema
from tests.sources.formats.protos import METER, UNITS, generated
from tests.sources.formats.support import Held, apache_avro, framed, record

ROUNDS = 4000
AVRO = record(
    "R",
    at={"type": "long", "logicalType": "timestamp-micros"},
    kw=["null", {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}],
    tags={"type": "map", "values": {"type": "array", "items": "string"}},
    next=["null", "R"],
)
REGISTRY = Held(Schema("avro", json.dumps(AVRO)), Schema("protobuf", METER, {"common/units.proto": UNITS}))


def sound(kind):
    if kind == "avro":
        return framed(b"\x80\x01\2\4\x30\x39\2\2a\2\2b\0\0\2" + apache_avro(AVRO, {"at": _now(), "tags": {}}))
    if kind == "protobuf":
        meter = generated().Meter(id="a", kw=1, at=_now(), volts={"value": 1}, phases=[{}], tags={"a": 1})
        return framed(b"\0" + meter.SerializeToString(), 2)
    if kind == "msgpack":
        return msgpack.packb({"t": _now(), "y": [1.5, -7, None, b"a", {1: True}]}, datetime=True)
    if kind == "influx":
        return b'# c\nm\\ 1,a=b\\,c,d=e x=1.5e3,y=-2i,z="a\\"\n b",w=t 1772375400000000000\nn y=3u\n'
    return (
        Path(__file__)
        .with_name("samples")
        .joinpath(f"{kind}.tsv")
        .read_bytes()
        .splitlines()[0]
        .split(b"\t")[1]
    )


def _now():
    return msgpack.Timestamp(1772375400).to_datetime()


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        new = rng.choice([b"", rng.randbytes(1), b"\xff" * 9, data[other : other + rng.randint(1, 8)]])
        data[at : at + rng.randint(0, 2)] = new
    return bytes(data)


def is_plain(value):
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if type(value) is list:
        return all(map(is_plain, value))
    return type(value) in (str, int, float, bool, type(None), NumberOrBase64)


@pytest.mark.parametrize(
    "kind", ["influx", "msgpack", "avro", "protobuf", "debezium-schemas", "debezium-plain"]
)
def test_damaged_records(kind):
    rng, original, outcomes = random.Random(kind), sound(kind), Counter()
    decoders = value_decoder("auto", REGISTRY), key_decoder("auto", REGISTRY)
    before = decoders[0](original)
    for _ in range(ROUNDS):
        data = damaged(original, rng)
        for decode in decoders:
            try:
                value = decode(data)
            except Unreadable as error:
                assert len(str(error).encode()) < 1000, data
                outcomes["refused"] += 1
            else:
                assert is_plain(value), data
                msgspec.json.encode(value, enc_hook=str.__str__)
                outcomes["read"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > ROUNDS / 100
    assert decoders[0](original) == before


def test_the_short_way_through_a_line_agrees_with_the_long_one():
    def outcome(data):
        try:
            return repr(value_decoder("influx", None)(data))
        except Unreadable:
            return None

    rng, read = random.Random(2), 0
    for _ in range(ROUNDS):
        line = damaged(b"mem,host=a,rack=7 used=41.5,free=-7i,all=100 1772375400250000000", rng)
        if b"\n" not in line and not line.startswith(b"\xef"):
            # A space in front changes nothing but the way.
            assert outcome(line) == outcome(b" " + line), line
            read += outcome(line) is not None
    assert read > ROUNDS / 10


@pytest.mark.timeout(60)
@pytest.mark.parametrize("start", [b"", b"m,", b"m,t=", b"m ", b"m y=", b'm y="', b"m y=1"])
@pytest.mark.parametrize("piece", [b"1", b" ", b"\\", b"a\\ ", b"#\n", b"\n "])
def test_no_text_makes_the_patterns_backtrack_without_end(start, piece):
    data = start + piece * (MAX_MESSAGE_BYTES // 4 // len(piece)) + b"\0!"
    for format in ("auto", "influx"):
        with pytest.raises(Unreadable):
            value_decoder(format, None)(data)
