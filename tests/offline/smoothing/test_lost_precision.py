"""Long seasons, wide priors and singular models, under the default methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import offline
import streamfilter as sf
from tests.support.exact import exact
from tests.support.hard_models import WIDE, draw, singular_case, wide_case


def assert_right(model, y, prior=None, digits=120):
    right, result = exact(model, y, prior, smooth=True, digits=digits), offline.smooth(model, y)
    assert_allclose(result.std, right.smoothed_std, rtol=1e-4)
    assert_allclose(result.signal.std, right.signal_std, rtol=1e-4)
    assert_allclose(np.einsum("tii->ti", result.shock_cov[1:]) ** 0.5, right.shock_std, rtol=1e-4)
    assert abs((result.mean - right.smoothed_mean) / right.smoothed_std).max() < 1e-3


@pytest.mark.parametrize("name", WIDE)
def test_bands_under_a_wide_prior(name):
    assert_right(*wide_case(name))


@pytest.mark.parametrize(
    ("period", "params", "n"), [(365.25, [1, 0.01, 0, 1e-6], 500), (288, [0.02, 0, 0, 0], 900)]
)
def test_bands_under_a_long_season(period, params, n):
    model = sf.structural(period, harmonics=2).with_params(params)
    assert_right(model, draw(model, n, np.random.default_rng(0))[0])


def test_bands_around_a_long_gap():
    model = sf.linear_trend().with_params([1e-4, 0, 1.0])
    y = draw(model, 2000, np.random.default_rng(0))[0]
    y[10:-10] = np.nan
    assert_right(model, y)


@pytest.mark.parametrize("method", ["durbin_koopman", "carter_kohn"])
@pytest.mark.parametrize("name", WIDE)
def test_draws_under_a_wide_prior(name, method):
    model, y, prior = wide_case(name, 20)
    right = exact(model, y, prior, smooth=True)
    states = offline.sample_states(model, y, 2000, method=method, seed=0).states
    scores = (states - right.smoothed_mean) / right.smoothed_std
    assert abs(scores.mean(axis=0)).max() < 5 / 2000**0.5
    assert abs(scores.std(axis=0) - 1).max() < 5 / 4000**0.5


def test_smoothing_goes_on_from_a_state_that_holds_a_factor():
    model, y, prior = wide_case("acceleration")
    rest = offline.smooth(model, y[2:], sf.update(model, y[:2]).state)
    assert_allclose(rest.std, exact(model, y, prior, smooth=True).smoothed_std[2:], rtol=1e-4)


def test_more_values_than_shocks_give_back_the_true_states():
    for seed in range(120):
        model, y, states = singular_case(seed)
        result = offline.smooth(model, y)
        assert (abs(result.mean - states) <= 6 * result.std + 1e-7).all(), seed
        drawn = offline.sample_states(model, y, 2, seed=0)
        assert_allclose(drawn.signal[1], y, atol=1e-6, err_msg=str(seed))
        assert drawn.shocks.shape[1:] == result.shocks.shape == (len(y), len(model.state_cov))


def test_a_value_off_a_singular_model_is_impossible():
    model, y, _ = singular_case(0)
    y[50, -1] += 0.01
    with pytest.raises(sf.InputError, match="impossible in row 50"):
        offline.smooth(model, y)


def test_scenarios_keep_the_small_directions_of_a_factor():
    model = sf.Model(design=[1, 1], transition=np.eye(2), state_cov=np.zeros((2, 2)), obs_cov=1e-8)
    state = sf.update(model, 1.0, sf.State([0, 0], 1e10 * np.eye(2))).state
    assert offline.simulate(model, state, 1, 5000, seed=0).std() == pytest.approx(2e-8**0.5, rel=0.05)
