"""What `send` and a source write must be plain, or a worker would read it at the general decoder's pace."""

import json
import tomllib
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamfilter as sf
from streamfilter.kafka.tools.feed import messages_of
from streamfilter.model.clock import Clock
from streamfilter.model.document import Columns, Document
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import Source
from streamfilter.tables import Wanted, open_table
from tests.engine.streams import LEVEL, plain_count

HOURS = Clock("1h")
REGRESSION = sf.structural(exog=1)
SALES = Document(
    REGRESSION.with_params(dict.fromkeys(REGRESSION.param_names, 1.0)),
    clock=HOURS,
    columns=Columns(time="at", values=("sales",), exog=("price",), series="shop"),
)
ROWS = [
    {"at": datetime(2026, 3, 1, hour, tzinfo=UTC), "shop": "café", "sales": sales, "price": hour, "note": "-"}
    for hour, sales in enumerate([1.5, None, 7, 0.1 + 0.2])
]


def write_delimited(path, gap, mark):
    cells = [list(ROWS[0]), *(["" if cell is None else str(cell) for cell in row.values()] for row in ROWS)]
    path.write_text("".join(gap.join(line).replace(".", mark) + "\n" for line in cells), "utf-8")


WRITERS = {
    "commas.csv": lambda path: write_delimited(path, ",", "."),
    "semicolons.csv": lambda path: write_delimited(path, ";", ","),
    "lines.jsonl": lambda path: path.write_text("".join(json.dumps(row, default=str) + "\n" for row in ROWS)),
    "table.parquet": lambda path: pq.write_table(pa.Table.from_pylist(ROWS), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_send_writes_plain_messages_with_keys(tmp_path, name):
    WRITERS[name](tmp_path / name)
    with open_table(str(tmp_path / name), wanted=Wanted.of([SALES])) as table:
        sent = [message for batch in messages_of(table, "shop", None, 999) for message in batch]
    assert [key.decode() for key, _ in sent] == ["café"] * len(ROWS)
    assert plain_count(SALES, [value for _, value in sent]) == len(ROWS)


@pytest.mark.parametrize(
    ("rules", "record"),
    [
        (
            'series = "{tags.host}/{field}"\nfields = { t = "timestamp", y = "fields.*" }',
            b'{"tags": {"host": "a"}, "timestamp": 1790000000, "fields": {"used": 1.5, "free": 7}}',
        ),
        (
            'series = "{id}"\neach = "all"\nfields = { t = "at", y = "v" }',
            b'{"all": [{"id": 1, "at": "2026-03-01T14:00:00Z", "v": 1.5}, {"id": 2, "at": 7200, "v": null}]}',
        ),
        (
            'format = "influx"\nseries = "{name}/{field}"\nfields = { t = "timestamp", y = "fields.*" }',
            b"mem,host=a used=1.5 1790000000000000000\nmem,host=a free=7i",
        ),
    ],
    ids=["star", "each", "influx"],
)
def test_a_source_writes_plain_messages_with_keys(rules, record):
    found = Rules(Source.from_dict(tomllib.loads(rules))).readings("metrics", None, record, 0)
    assert (found.problem, len(set(found.keys) - {b""})) == (None, 2)
    assert plain_count(Document(LEVEL, clock=HOURS), found.values) == 2
