"""samples/ holds what Debezium 3.7.1 wrote with its default types on PostgreSQL 15: a key, a tab and a value.

create table meters (id int primary key, kw numeric(9,2), free numeric, volts float8,
    at timestamp, at_ms timestamp(3), at_zone timestamptz, day date);
insert into meters values (1, 123.45, 0.125, 230.5, '2026-03-01 14:30:00.123456',
    '2026-03-01 14:30:00.123', '2026-03-01 14:30:00.25+01', '2026-03-01');
-- the snapshot is taken here
insert into meters values (2, -26588.24, null, 0, 'infinity', null, null, null);
update meters set kw = 0.5 where id = 1;
delete from meters where id = 2;
truncate meters;
"""

import json
from datetime import datetime
from pathlib import Path

import pytest

from streamfilter.model.clock import Clock
from streamfilter.sources.formats import NumberOrBase64, Unreadable, key_decoder, value_decoder
from streamfilter.text import UnreadableError
from streamfilter.text.numbers import read_number
from tests.sources.formats.support import decoder_of

DECIMAL = "org.apache.kafka.connect.data.Decimal"
read = value_decoder()


def sample(name):
    lines = Path(__file__).with_name("samples").joinpath(f"debezium-{name}.tsv").read_bytes().splitlines()
    keys, values = zip(*(line.split(b"\t") for line in lines), strict=True)
    assert [key_decoder()(key) for key in keys] == [*({"id": id} for id in (1, 2, 1, 2, 2)), None]
    assert [len(read(value)) for value in values] == [1, 1, 1, 0, 0, 0]
    return [row for value in values for row in read(value)]


def test_debezium_with_schemas_gives_the_rows_that_were_written():
    first, second, third = sample("schemas")
    assert datetime.fromisoformat(first.pop("__source_ts")).tzinfo
    assert first == {
        "__op": "r",
        "__table": "meters",
        "id": 1,
        "kw": 123.45,
        "free": 0.125,
        "volts": 230.5,
        "at": "2026-03-01T14:30:00.123456",
        "at_ms": "2026-03-01T14:30:00.123000",
        "at_zone": "2026-03-01T13:30:00.250000Z",
        "day": "2026-03-01",
    }
    assert (second["kw"], second["free"], second["at"]) == (-26588.24, None, "out of range")
    assert (third["__op"], third["kw"]) == ("u", 0.5)


def test_debezium_without_schemas_gives_no_decimal_that_passes_for_a_number():
    first, second, _ = sample("plain")
    assert (first["free"], first["volts"], first["at"]) == (0.125, 230.5, 1772375400123456)
    with pytest.raises(UnreadableError):
        read_number(first["kw"])
    assert second["kw"] == "1234" and type(second["kw"]) is NumberOrBase64


def test_no_clock_takes_a_timestamp_without_its_schema_for_another():
    row = sample("plain")[0]
    times = [row["at"], row["at_ms"]]
    for period in ("1s", "1h", "1d", "1mo"):
        assert set(Clock(period).ticks(times)[1]) == {0, 1}


def test_a_flattened_delete_gives_nothing():
    assert read(b'{"id": 1, "kw": 0, "__deleted": "true"}') == []
    assert read(b'{"id": 1, "__deleted": "false"}') == [{"id": 1, "__deleted": "false"}]
    assert read(b'{"schema": null, "payload": null}') == []


@pytest.mark.parametrize(
    ("schema", "payload"),
    [
        ({"type": "bytes", "name": DECIMAL}, "MDk="),
        ({"type": "bytes", "name": DECIMAL, "parameters": {"scale": "2"}}, "12.5"),
        ({"type": "int64", "name": "io.debezium.time.MicroTimestamp"}, "soon"),
        ({"type": "struct", "fields": []}, 7),
    ],
)
def test_a_payload_that_does_not_fit_is_refused(schema, payload):
    with pytest.raises(Unreadable, match="does not fit"):
        read(json.dumps({"schema": schema, "payload": payload}).encode())


def test_logical_types_in_a_json_schema():
    price = {
        "type": "number",
        "title": DECIMAL,
        "connect.type": "bytes",
        "connect.parameters": {"scale": "2"},
    }
    schema = {
        "type": "object",
        "properties": {
            "prices": {
                "type": "array",
                "items": {"oneOf": [{"type": "null"}, {"$ref": "#/definitions/price"}]},
            },
            "day": {"type": "integer", "title": "io.debezium.time.Date"},
        },
        "definitions": {"price": price},
    }
    body = b'{"prices": ["1234", null, 1.5], "day": 1, "other": "1234"}'
    assert decoder_of("json", schema)(body) == [
        {"prices": [-26588.24, None, 1.5], "day": "1970-01-02", "other": "1234"}
    ]
