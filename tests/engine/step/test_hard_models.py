"""Changes of form, and states that are never seen, on the stream."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamfilter as sf
from tests.engine.streams import engine_for, field, readings, results
from tests.support.exact import exact
from tests.support.hard_models import WIDE, singular_case, wide_case


@pytest.mark.parametrize("name", [*WIDE, "singular"])
def test_a_change_of_form_gives_the_bits_of_the_library_in_any_batches(name):
    model, y, _ = wide_case(name) if name in WIDE else singular_case(0)
    messages, engine = readings(y), engine_for(model)
    rows = results(engine_for(model), messages)
    assert_array_equal(field(rows, "state"), sf.filter(model, y).filtered.mean)
    assert [results(engine, [message])[0] for message in messages] == rows


def test_a_shop_closed_on_sundays_stops_warming_and_has_its_gate():
    model = sf.structural(7).with_params([1.0, 0.1, 0.001, 0.01])
    y = np.random.default_rng(0).normal(size=41)
    y[6::7] = np.nan
    right = exact(model, y)
    y[-1] = 50.0
    rows = results(engine_for(model, outlier_threshold=1e-6), readings(y))
    statuses = np.where(np.isnan(y), "missing", np.where(right.expected_std[:, 0] > 1e6, "warming", "ok"))
    assert [row["status"] for row in rows] == [*statuses[:-1], "outlier"]
    assert statuses.tolist().count("warming") == 7
    row, std = rows[-2], right.expected_std[-2, 0]
    assert_allclose(row["p_value"], 2 * stats.norm.sf(abs(y[-2] - row["expected"][0]) / std))
