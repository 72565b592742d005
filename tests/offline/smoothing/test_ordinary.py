"""Long series, whose bulk is smoothed on plain covariances if that costs no digits that matter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offline
import streamfilter as sf
from offline.smoothing import ordinary, smoother
from tests.support.exact import exact
from tests.support.hard_models import draw

MODELS = {
    "level": sf.local_level().with_params([2.0, 0.5]),
    "trend": sf.linear_trend().with_params([1.0, 0.1, 0.01]),
    "fixed slope": sf.linear_trend().with_params([1.0, 0.1, 0.0]),
    "season": sf.structural(4).with_params([1.0, 0.1, 0.001, 0.05]),
    "harmonics": sf.structural(12.5, harmonics=2).with_params([1.0, 0.1, 0.001, 0.01]),
}


@pytest.fixture
def taken(monkeypatch):
    """Whether each smoothing so far that tried the plain covariances got through them."""
    tries, add = [], smoother._Collector.add_ordinary

    def watched(collector, stretches):
        tries.append(False)
        add(collector, stretches)
        tries[-1] = True

    monkeypatch.setattr(smoother._Collector, "add_ordinary", watched)
    monkeypatch.setattr(ordinary, "STRETCH_SIZE", 1)  # so that there are several stretches
    return tries


def gappy(model, n=300):
    rng = np.random.default_rng(0)
    y = draw(model, n, rng)[0]
    y[rng.random(n) < 0.1] = np.nan
    return y


def assert_exact(model, y, tolerance):
    right, result = exact(model, y, smooth=True), offline.smooth(model, y)
    assert_allclose(result.std, right.smoothed_std, rtol=tolerance)
    assert_allclose(result.signal.std, right.signal_std, rtol=tolerance)
    assert_allclose(np.einsum("tii->ti", result.shock_cov[1:]) ** 0.5, right.shock_std, rtol=tolerance)
    assert abs((result.mean - right.smoothed_mean) / right.smoothed_std).max() < 100 * tolerance


@pytest.mark.parametrize("name", MODELS)
def test_ordinary_models_keep_their_digits(name, taken):
    assert_exact(MODELS[name], gappy(MODELS[name]), 1e-11)
    assert taken == [True]


def test_every_part_of_the_result_is_that_of_hamiltons_recursion(taken):
    rng = np.random.default_rng(1)
    shocks = rng.normal(size=(3, 3))
    dense = sf.Model(
        design=rng.normal(size=5),
        transition=0.3 * rng.normal(size=(5, 5)),
        selection=rng.normal(size=(5, 3)),
        state_cov=shocks @ shocks.T,
        obs_cov=2.0,
        obs_intercept=7.0,
        state_intercept=rng.normal(size=5),
        initial={"mean": np.ones(5), "cov": np.eye(5)},
    )
    for model in (dense, MODELS["season"]):
        y = gappy(MODELS["level"])
        ours, theirs = (
            offline.smooth(model, y, method=name, presample=3) for name in ("koopman", "hamilton")
        )
        for part in ("mean", "std", "cov", "shocks", "shock_cov", "signal", "filled"):
            assert_allclose(getattr(ours, part), getattr(theirs, part), rtol=1e-9, atol=1e-10, err_msg=part)
        assert ours.components.keys() == theirs.components.keys()
        for name, band in ours.components.items():
            assert_allclose(band, theirs.components[name], rtol=1e-9, atol=1e-10, err_msg=name)
        assert_array_equal(offline.smooth(model, y, presample=3, keep_cov=False).std, ours.std)
    assert taken == [True] * 4


def test_a_long_gap_late_in_the_series_goes_to_the_general_smoother(taken):
    y = gappy(MODELS["trend"], 900)
    y[300:850] = np.nan
    assert_exact(MODELS["trend"], y, 1e-6)
    assert taken == [False]


def test_an_overflow_late_in_the_series_is_named():
    model = sf.Model(design=[1, 0], transition=np.diag([0.5, 9.0]), state_cov=np.eye(2), obs_cov=1.0)
    with pytest.raises(sf.NumericalError, match="overflowed"):
        offline.smooth(model, np.zeros(400), sf.State([0, 0], np.eye(2)))


def test_the_difference_of_two_states_that_wander_together_keeps_its_digits():
    model = sf.Model(
        design=[0, 0, 0, 1],
        transition=[[1, 0, 0, 0], [0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 0, 0.5]],
        selection=[[1, 1, 0], [1, 0, 0], [0, 0, 0], [0, 0, 1]],
        state_cov=np.diag([1e11, 0.1, 1.0]),
        obs_cov=1.0,
        initial={"cov": np.eye(4), "at": "first"},
    )
    y = gappy(MODELS["level"])
    assert_allclose(offline.smooth(model, y).std, exact(model, y, np.eye(4), smooth=True).smoothed_std, 1e-9)


@pytest.mark.parametrize("unit", [1e-14, 1e-80, 1e80])
def test_the_unit_of_the_data_does_not_matter(unit):
    y, variances = gappy(MODELS["trend"]), np.array([1.0, 0.1, 0.01])
    right = exact(sf.linear_trend().with_params(variances), y, smooth=True)
    result = offline.smooth(sf.linear_trend().with_params(variances * unit**2), y * unit)
    assert_allclose(result.std / unit, right.smoothed_std, rtol=1e-11)
    assert_allclose(result.mean / unit, right.smoothed_mean, atol=1e-9)
