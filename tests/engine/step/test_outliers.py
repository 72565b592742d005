"""The outlier gate on simulated spikes and shifts. -s prints the figures in docs/guides/streams.md."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamfilter as sf
from streamfilter.engine import Options
from tests.engine.streams import LEVEL, SEASONAL, TREND, engine_for, field, readings, results, walk

MODELS = {"level": LEVEL, "trend": TREND, "seasonal": SEASONAL}
SERIES, PERIODS, SETTLED = 200, 300, 50
KEYS = [b"%d" % i for i in range(SERIES)]


def simulated(model, rng):
    """The signal of each series, (periods, series), and its readings with noise of variance 1."""
    state, signal = np.zeros((SERIES, model.state_dim)), []
    deviations = np.sqrt(model.state_cov.diagonal())
    for _ in range(PERIODS):
        shocks = rng.normal(size=(SERIES, len(deviations))) * deviations
        state = state @ model.transition.T + shocks @ model.selection.T
        signal.append(state @ model.design[0])
    return np.array(signal), np.array(signal) + rng.normal(size=(PERIODS, SERIES))


def gated(model, y, method="standard"):
    """Which readings are outliers, and the estimates."""
    engine = engine_for(model, Options(method=method), outlier_threshold=0.001)
    steps = [engine.step(KEYS, row) for row in y]
    return np.array([step["status"] == "outlier" for step in steps]), np.array(
        [step["estimate"][:, 0] for step in steps]
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("size", "least_recall"), [(5, 0.5), (8, 0.98)])
def test_spikes_are_found_and_little_else(name, size, least_recall):
    rng = np.random.default_rng(1)
    _, y = simulated(MODELS[name], rng)
    spikes = (rng.random(y.shape) < 0.02) & (np.arange(PERIODS) >= SETTLED)[:, None]
    flagged = gated(MODELS[name], y + size * spikes * rng.choice([-1, 1], y.shape))[0][SETTLED:]
    hits = (flagged & spikes[SETTLED:]).sum()
    precision, recall = hits / flagged.sum(), hits / spikes.sum()
    print(f"\n{name}, spikes of {size} sd: precision {precision:.3f}, recall {recall:.3f}")
    assert precision > 0.8
    assert recall > least_recall


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("size", "method"), [(10, "standard"), (1000, "standard"), (1000, "square_root")])
def test_a_level_shift_is_followed_from_its_fourth_reading(name, size, method):
    signal, y = simulated(MODELS[name], np.random.default_rng(2))
    shift = size * (np.arange(PERIODS) >= 100)[:, None]
    flagged, estimates = gated(MODELS[name], y + shift, method)
    followed = (np.abs(estimates - signal - shift)[103:] < 4).all(axis=0)
    print(f"\n{name}, shift of {size} sd: {flagged[100:103].mean():.3f} of the first three flagged,", end=" ")
    print(f"{flagged[103:123].mean():.4f} of the next twenty, {followed.mean():.3f} followed")
    assert flagged[100].all()
    assert followed.mean() > 0.95
    assert flagged[103:].mean() < 0.005


def test_an_outlier_moves_the_state_as_a_missing_value_would():
    y = walk(30)
    y[20] += 40
    rows = results(engine_for(outlier_threshold=1e-6), readings(y))
    assert [t for t, row in enumerate(rows) if row["status"] == "outlier"] == [20]
    assert rows[20]["loglik"] == sf.filter(TREND, y).loglik[20]
    assert rows[20]["p_value"] < 1e-6
    y[20] = np.nan
    assert_array_equal(field(rows, "state"), sf.filter(TREND, y).filtered.mean)


@pytest.mark.parametrize(
    "y",
    [
        np.r_[1e6, np.zeros(79)],
        np.r_[np.zeros(30), 5.0 * np.arange(50)],
        np.r_[np.zeros(30), np.full(4, 1e4), np.zeros(46)],
        np.r_[np.zeros(30), np.tile([100, np.nan], 25)][:-1],
    ],
    ids=["a spike while warming", "a new slope", "a long burst", "a shift among missing values"],
)
def test_the_gate_never_locks_itself_out(y):
    rows = results(engine_for(outlier_threshold=0.001), readings(y))
    flags = "".join("x" if row["status"] == "outlier" else "." for row in rows if row["status"] != "missing")
    assert "xxxx" not in flags
    assert rows[-1]["status"] == "ok"
    assert rows[-1]["estimate"][0] == pytest.approx(y[-1], abs=0.5)


@pytest.mark.parametrize("moved", ["xxx.", "xx.", "xxx.x.", "xx.xxx.x"])
def test_the_gate_opens_when_most_readings_have_moved(moved):
    shifted = np.r_[np.zeros(50), np.resize([mark == "x" for mark in moved], 150)]
    y = np.random.default_rng(0).normal(size=200) + 20 * shifted
    rows = results(engine_for(LEVEL, outlier_threshold=0.001), readings(y))
    flagged = np.array([row["status"] == "outlier" for row in rows])
    assert flagged[100:][shifted[100:] == 1].mean() < 0.1
    assert field(rows, "estimate")[100:].mean() > 10


def test_the_gate_stays_shut_when_every_other_reading_is_wild():
    y = np.r_[np.zeros(50), np.tile([20.0, 0.0], 50)]
    rows = results(engine_for(LEVEL, outlier_threshold=0.001), readings(y))
    assert [row["status"] == "outlier" for row in rows] == (y > 0).tolist()
