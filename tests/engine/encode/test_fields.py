"""Every way out has the same fields and the same numbers."""

import csv
import io

import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.local.layouts import ResultLayout
from streamfilter.model.document import Document
from tests.engine.streams import LEVEL, TREND, decoded, engine_for, field, readings, send, walk

LABELS = ["series", "t", "model", "version", "status", "gap", "revision"]
OPTIONS = [Options(horizon=0), Options(), Options(horizon=17, state_cov=True)]


def leaves(value):
    return [leaf for item in value for leaf in leaves(item)] if isinstance(value, list) else [value]


@pytest.mark.parametrize("options", OPTIONS)
def test_a_row_of_csv_holds_its_result_in_the_order_of_the_messages(options):
    documents = [Document(LEVEL, name='null,"state":'), Document(LEVEL, series="late", lateness=3)]
    keys = [b"a", b"late", b"null", b"late", b"a", b"late"]
    messages = [{"t": t, "y": y} for t, y in [(0, 1e-7), (0, 2.0), (0, None), (2, 1e17), (4, 3.0), (1, 5.0)]]
    expected = decoded(Engine(Catalog(documents), options).process(keys, messages))
    layout = ResultLayout(documents, options)
    text = bytes(layout.delimited(Engine(Catalog(documents), options).filter(keys, messages), ",")).decode()
    rows = list(csv.reader(io.StringIO(text)))
    assert [row[0] for row in rows] == ["a", "late", "null", "late", "a", "late", "late"]
    for row, result in zip(rows, expected, strict=True):
        assert len(row) == len(layout.names)
        assert row[:7] == [str(result[name]) for name in LABELS]
        assert [float(cell) if cell else None for cell in row[7:]] == leaves(list(result.values())[7:])


@pytest.mark.parametrize("options", OPTIONS)
def test_arrays_have_every_numeric_field_of_a_result(options):
    y = walk(5)
    rows = decoded(send(engine_for(TREND, options), readings(y)))
    steps = engine_for(TREND, options).step([b"a"] * len(y), y)
    for name in list(rows[0])[len(LABELS) :]:
        np.testing.assert_array_equal(steps[name].ravel(), field(rows, name).ravel())


def test_a_field_that_is_left_out_cannot_be_read():
    with pytest.raises(KeyError, match="state_cov"):
        engine_for().step([b"a"], [1.0])["state_cov"]


def test_columns_are_named_after_steps_and_values():
    pair = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})
    names = ResultLayout([Document(pair)], Options(horizon=2)).names
    assert names[-6:-2] == tuple(f"forecast_upper_{end}" for end in ("1_1", "1_2", "2_1", "2_2"))
    assert names[-2:] == ("value_1", "value_2")
