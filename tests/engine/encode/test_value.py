"""A result holds the reading that it is about."""

import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine
from streamfilter.model.document import Document
from tests.engine.streams import LEVEL, decoded

TRANSFORMS = pytest.mark.parametrize("transform", [None, "log", "log1p"])


def results(document, readings):
    messages = [{"t": t, "y": y} for t, y in readings]
    return decoded(Engine(Catalog([document])).process([b"a"] * len(messages), messages))


@TRANSFORMS
@pytest.mark.parametrize("lateness", [0, 3])
def test_the_value_is_the_reading_to_the_last_bit(transform, lateness):
    y = np.random.default_rng(1).uniform(90, 110, 50).round(11).tolist()
    y[20], y[30] = None, 1e30
    document = Document(LEVEL, transform=transform, lateness=lateness, outlier_threshold=1e-60)
    rows = results(document, [*enumerate(y), (-50, 1.0)])
    assert [row["value"] for row in rows] == [[each] for each in y]
    assert (rows[20]["status"], rows[30]["status"]) == ("missing", "outlier")


@TRANSFORMS
def test_a_revision_has_the_reading_of_its_own_period(transform):
    readings = [(0, 100.0), (2, 1234.56), (3, None), (1, 0.3), (2, 7.0)]
    rows = results(Document(LEVEL, transform=transform, lateness=5), readings)
    revised = [(1, 0.3), (2, 1234.56), (3, None), (2, 7.0), (3, None)]
    assert [(row["t"], *row["value"]) for row in rows] == readings[:3] + revised


@TRANSFORMS
def test_values_that_came_apart_are_joined(transform):
    pair = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": np.eye(2)})
    rows = results(Document(pair, transform=transform, lateness=2), [(0, [100, None]), (0, [None, 3])])
    assert [row["value"] for row in rows] == [[100, None], [100, 3]]


@TRANSFORMS
def test_arrays_get_their_values_back(transform):
    y = np.array([100.0, np.inf, np.nan, 0.333])
    steps = Engine(Catalog([Document(LEVEL, transform=transform)])).step([b"a", b"b", b"c", b"d"], y)
    np.testing.assert_array_equal(steps["value"], y[[0, 2, 3], None])


@pytest.mark.parametrize("transform", ["log", "log1p"])
def test_14_digits_come_back_exactly_and_more_nearly(transform):
    generator = np.random.default_rng(2)
    y = 10 ** generator.uniform(-9, 20, 20_000)
    short = np.array([float(f"{each:.14g}") for each in y] + [0.0] * (transform == "log1p"))
    engine = Engine(Catalog([Document(LEVEL, transform=transform)]))
    np.testing.assert_array_equal(engine.step([b"a"] * len(short), short)["value"][:, 0], short)
    np.testing.assert_allclose(engine.step([b"b"] * len(y), y)["value"][:, 0], y, rtol=1e-14)
