import json
import math
import struct
import sys
import uuid
from datetime import UTC, datetime

import msgpack
import pytest

from streamfilter.errors import InputError
from streamfilter.limits import MAX_MESSAGE_BYTES, MAX_NESTING
from streamfilter.sources.formats import Unreadable, detect_format, key_decoder, value_decoder
from streamfilter.sources.formats.registry import Schema
from tests.sources.formats.support import Held, apache_avro, framed, record

auto = value_decoder("auto", None)
AT = datetime(2026, 3, 1, 14, 30, 0, 250_000, UTC)


@pytest.mark.parametrize(
    ("value", "format", "messages"),
    [
        (b'{"y": 1.5}\n', "json", [{"y": 1.5}]),
        (b'\xef\xbb\xbf {"y": 1.5}', "json", [{"y": 1.5}]),
        (b'{\n"y": 1\n}\n', "json", [{"y": 1}]),
        (b'{"y": 1}\r\n{"y": 2}\r\n', "json", [{"y": 1}, {"y": 2}]),
        (b"[1, 2]", "json", [[1, 2]]),
        (b'"21.5"', "json", ["21.5"]),
        (b"null", "json", []),
        (b'{"op": "d", "payload": 3}', "json", [{"op": "d", "payload": 3}]),
        (b'{"schema": "v2", "payload": 3}', "json", [{"schema": "v2", "payload": 3}]),
        (framed(b'{"y": 1}'), "json", [{"y": 1}]),
        (b"7", "number", [7.0]),  # as msgpack it would be 55
        (b" -2.5e1\n", "number", [-25.0]),
        (msgpack.packb([1, 2.5]), "msgpack", [[1, 2.5]]),
        (
            msgpack.packb({"t": AT, 3: b"\x12\x34"}, datetime=True),
            "msgpack",
            [{"t": "2026-03-01T14:30:00.250000Z", "3": "0x1234"}],
        ),
        (b"7 y=1", "influx", [{"name": "7", "tags": {}, "fields": {"y": 1.0}}]),
        (b"null y=1", "influx", [{"name": "null", "tags": {}, "fields": {"y": 1.0}}]),
        ("# é\nétat y=1".encode(), "influx", [{"name": "état", "tags": {}, "fields": {"y": 1.0}}]),
    ],
)
def test_auto_reads_each_format_as_its_name_does(value, format, messages):
    assert detect_format(value) == format
    assert auto(value) == value_decoder(format, None)(value) == messages


@pytest.mark.parametrize(
    "value",
    [
        b"21,5",
        b"1_000",
        b"1772375400 21.5",
        b"servers.a.load 21.5 1772375400",
        b"load:21.5|g",
        b"level=info took=3",
        b'load{host="a"} 21.5',
        b"ON",
        b"1e999",
        b'{"y": 1',
        b'{"y": 1}\n{"y"',
        b'{"y": "\xff"}',
        b'{"y": "\\ud800"}',
        msgpack.packb({"y": 1}) + b"\x01",
        struct.pack(">d", 21.5),
        struct.pack("<d", 21.5),
        struct.pack(">q", 2**40),
        framed(b"\x02a"),
    ],
)
def test_auto_guesses_nothing_else(value):
    with pytest.raises(Unreadable) as caught:
        auto(value)
    assert caught.value.code == "malformed"


def test_missing_values_and_tombstones():
    number = value_decoder("number", None)
    assert auto(None) == auto(b"") == []
    assert math.isnan(auto(b'{"y": NaN}')[0]["y"]) and math.isnan(number(b"unavailable")[0])
    assert number(b"21,5") == number(b'"21.5"') == [21.5]
    with pytest.raises(Unreadable, match="thousands"):
        number(b"1,234")


@pytest.mark.parametrize(
    "nested",
    [
        lambda n: b"[" * n + b"]" * n,
        lambda n: b'{"a":' * n + b"NaN" + b"}" * n,
        lambda n: b"\x91" * n + b"\x01",
    ],
)
def test_nesting_is_limited(nested):
    assert len(auto(nested(MAX_NESTING))) == 1
    for depth in (MAX_NESTING + 1, 80_000):
        with pytest.raises(Unreadable, match="nests") as caught:
            auto(nested(depth))
        assert caught.value.code == "too_large"


def test_size_is_limited():
    assert auto(b"1".ljust(MAX_MESSAGE_BYTES)) == [1.0]
    with pytest.raises(Unreadable) as caught:
        auto(b"1".ljust(MAX_MESSAGE_BYTES + 1))
    assert caught.value.code == "too_large"


def test_a_format_that_cannot_work_is_refused_at_once(monkeypatch):
    with pytest.raises(InputError, match="did you mean 'avro'"):
        value_decoder("avr", None)
    with pytest.raises(InputError, match="--schema-registry"):
        key_decoder("avro", None)
    monkeypatch.delitem(sys.modules, "streamfilter.sources.formats.avro", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    registry = Held(Schema("avro", '"long"'))
    for attempt in (
        lambda: value_decoder("avro", registry),
        lambda: value_decoder("auto", registry)(framed(b"\2")),
    ):
        with pytest.raises(InputError, match=r"fastavro: run pip install '.\[avro\]'"):
            attempt()


def test_a_named_format_takes_no_other_schema():
    with pytest.raises(Unreadable, match="its schema is json"):
        value_decoder("avro", Held(Schema("json", "{}")))(framed(b"1"))


ID = uuid.UUID("12345678-90ab-cdef-1234-567890abcdef")
KEY = record("Key", id="long")


@pytest.mark.parametrize(
    ("key_format", "key", "value"),
    [
        ("auto", None, None),
        ("auto", b"007", "007"),
        ("auto", "Zürich 1".encode(), "Zürich 1"),
        ("auto", b"{site}/a", "{site}/a"),
        ("auto", b'"a"', "a"),
        ("auto", b'{"id": 7}', {"id": 7}),
        ("auto", struct.pack(">q", 49), 49),
        ("auto", struct.pack(">i", 49), 49),
        ("auto", framed(apache_avro(KEY, {"id": 70_000})), {"id": 70_000}),
        ("avro", framed(apache_avro(KEY, {"id": 7})), {"id": 7}),
        ("text", b'{"id": 7}', '{"id": 7}'),
        ("json", b"7", 7),
        ("long", struct.pack(">q", -(2**40)), -(2**40)),
        ("uuid", ID.bytes, str(ID)),
        ("uuid", str(ID).upper().encode(), str(ID)),
    ],
)
def test_keys(key_format, key, value):
    assert key_decoder(key_format, Held(Schema("avro", json.dumps(KEY))))(key) == value


@pytest.mark.parametrize(
    ("key_format", "key"),
    [
        ("auto", ID.bytes),
        ("auto", struct.pack(">q", 2**25)),
        ("long", b"7"),
        ("uuid", b"\xff"),
        ("text", b"\xff"),
    ],
)
def test_keys_that_are_in_doubt_or_broken(key_format, key):
    with pytest.raises(Unreadable, match="the key cannot be read"):
        key_decoder(key_format, None)(key)
