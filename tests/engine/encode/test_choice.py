"""Chosen fields, flat results and Avro all hold what the whole result holds."""

import csv
import io
import json
from dataclasses import replace
from datetime import UTC, datetime

import fastavro
import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.engine.fields import FIELDS
from streamfilter.errors import InputError
from streamfilter.local.layouts import ResultLayout
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document
from tests.engine.encode.test_fields import leaves
from tests.engine.streams import LEVEL, SEASONAL, TREND, decoded, engine_for, readings, results, walk

PAIR = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})
FLEET = [
    Document(LEVEL, lateness=2),
    Document(SEASONAL, series="season", clock=Clock("1d")),
    Document(TREND, series="adaptive", adaptive=True),
    Document(PAIR, series="pair", columns=Columns(values=("°C", "µC"))),
]
STREAM = [
    (key.encode(), message)
    for t, y in [(1, 1.5), (2, None), (4, -2e17), (3, 1e-7), *((t, 0.1 * t) for t in range(5, 25))]
    for key, message in {
        "é" * 300: {"t": -t if t == 1 else t, "y": y},
        "season": {"t": f"2024-01-{t:02}", "y": y},
        "adaptive": {"t": float(t), "y": y},
        "pair": {"t": t * 1000, "°C": y, "µC": 3.0},
    }.items()
]
CHOICES = [None, "t", "loglik", "rarity", "forecast_t", "value,rarity,forecast_t,status,state_cov,t,forecast"]


def outcome_of(options):
    return Engine(Catalog(FLEET), options).process(*zip(*STREAM, strict=True))


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize("fields", [*CHOICES[1:], *FIELDS])
def test_chosen_fields_come_in_their_order_with_the_same_values(fields, encoding):
    whole = decoded(outcome_of(Options(2, state_cov=True)))
    times = decoded(outcome_of(Options(2, fields=FIELDS)))
    rows = decoded(outcome_of(Options(2, encoding=encoding, fields=fields)))
    assert [list(row.items()) for row in rows] == [
        [(name, (row | {"forecast_t": own["forecast_t"]}).get(name)) for name in fields.split(",")]
        for row, own in zip(whole, times, strict=True)
    ]


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize("fields", CHOICES)
def test_a_flat_result_is_its_row_of_the_table(fields, encoding):
    options = Options(2, encoding=encoding, fields=fields)
    nested, flat = decoded(outcome_of(options)), decoded(outcome_of(replace(options, flat=True)))
    assert [list(row.values()) for row in flat] == [leaves(list(row.values())) for row in nested]
    layout, batch = (
        ResultLayout(FLEET, options),
        Engine(Catalog(FLEET), options).filter(*zip(*STREAM, strict=True)),
    )
    assert set(layout.names) == set().union(*flat)
    lines = list(csv.reader(io.StringIO(bytes(layout.delimited(batch, ",")).decode())))
    for row, line, cells in zip(flat, lines, layout.rows(batch), strict=True):
        expected = [row.get(name) for name in layout.names]
        assert [None if cell != cell else cell for cell in cells] == expected
        assert [type(e)(cell) if cell else None for cell, e in zip(line, expected, strict=True)] == expected


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("fields", "horizon"), [(None, 0), (None, 70), *((each, 2) for each in CHOICES)])
def test_fastavro_reads_the_same_results(fields, horizon, flat):
    options, ids = Options(horizon, encoding="avro", fields=fields, flat=flat), {}
    engine = Engine(Catalog(FLEET), options, schema_ids=ids)
    ids.update({schema: 70_000 + number for number, schema in enumerate(engine.schemas())})
    assert flat or len(ids) == 1
    schemas = {number: fastavro.parse_schema(json.loads(text)) for text, number in ids.items()}
    expected = decoded(outcome_of(replace(options, encoding="json")))
    for value, row in zip(engine.process(*zip(*STREAM, strict=True)).values, expected, strict=True):
        stream = io.BytesIO(value[5:])
        found = fastavro.schemaless_reader(stream, schemas[int.from_bytes(value[:5])])
        assert stream.read() == b""
        if "rarity" not in row:
            assert found.pop("rarity", None) is None
        assert list(map(repr, found.values())) == list(map(repr, row.values()))
        assert list(map(letters, found)) == list(map(letters, row))
        assert all(name.isascii() and name.isidentifier() for name in found)


def letters(name):
    return [each for each in name if each.isascii() and each.isalnum()]


def test_avro_is_bare_without_ids_and_a_timestamp_is_text():
    engine = engine_for(LEVEL, Options(encoding="avro", fields="t,forecast_t"), clock=Clock("1h"))
    (value,) = engine.process([b"a"], [{"t": datetime(2024, 1, 1, tzinfo=UTC), "y": 1}]).values
    found = fastavro.schemaless_reader(io.BytesIO(value), json.loads(engine.schemas()[0]))
    assert found == {"t": "2024-01-01T00:00:00Z", "forecast_t": ["2024-01-01T01:00:00Z"]}


def test_nothing_is_filtered_before_its_schema_has_an_id():
    engine = Engine(Catalog(FLEET), Options(encoding="avro"), schema_ids={})
    with pytest.raises(ValueError, match="register"):
        engine.process([b"a"], [{"y": 1.0}])
    assert len(engine) == 0


def test_the_choice_changes_no_state_and_no_metric():
    engines = [engine_for(TREND, Options(5, fields=fields), lateness=2) for fields in (None, "estimate")]
    whole, few = (engine.process([b"a"] * 9, readings(walk(9))) for engine in engines)
    assert (whole.health, whole.statuses, whole.keys) == (few.health, few.statuses, few.keys)
    assert engines[0].changes() == engines[1].changes()


def test_arrays_have_only_the_chosen_numbers():
    steps = engine_for(LEVEL, Options(fields="value")).step([b"a"], [1.0])
    assert (steps["value"].tolist(), steps["status"].tolist()) == ([[1.0]], ["warming"])
    with pytest.raises(KeyError, match="forecast"):
        steps["forecast"]


def test_two_numbers_never_share_a_name():
    engine = engine_for(
        PAIR, Options(fields="expected,expected_var", flat=True), columns=Columns(values=("x", "var_x"))
    )
    (row,) = results(engine, [{"x": 1.0, "var_x": 2.0}])
    assert list(row) == ["expected_x", "expected_var_x", "expected_var_x_", "expected_var_var_x"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"fields": "t,estimat"}, "no field 'estimat'; did you mean 'estimate'"),
        ({"fields": "forecast_uper"}, "did you mean 'forecast_upper'"),
        ({"fields": "forecast_upper_1"}, "by their field: did you mean 'forecast_upper'"),
        ({"fields": "state_level"}, "did you mean 'state'"),
        ({"fields": "y"}, "use one of series, t, .*value"),
        ({"fields": " , "}, "no field is chosen"),
        ({"fields": "forecast_t", "horizon": 0}, "raise the horizon"),
    ],
)
def test_a_wrong_choice_is_told_the_cure(settings, words):
    with pytest.raises(InputError, match=words):
        Options(**settings)
