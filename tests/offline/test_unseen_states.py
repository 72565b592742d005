"""A shop that is closed on Sundays, and a constant regressor: some states stay diffuse for ever."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offline
import streamfilter as sf
from tests.support.exact import exact

SHOP = sf.structural(7).with_params([1.0, 0.1, 0.001, 0.01])


def sales(n):
    pattern = np.array([5, 0, -2, 1, 8, 20, np.nan])
    return 100 + pattern[np.arange(n) % 7] + np.random.default_rng(0).normal(size=n)


def test_scenarios_leave_out_only_the_closed_days():
    y = sales(70)
    right = exact(SHOP, np.r_[y, [np.nan] * 8]).expected_std[70:, 0]
    paths = offline.simulate(SHOP, sf.update(SHOP, y).state, 8, 5000, seed=0)[:, :, 0]
    assert_allclose(paths.std(axis=0), np.where(right > 1e6, np.nan, right), rtol=0.05)
    assert np.isnan(paths).any(axis=0).tolist() == [False] * 6 + [True, False]


@pytest.mark.parametrize("method", ["durbin_koopman", "carter_kohn"])
def test_bands_and_draws_are_finite_wherever_the_data_decide(method):
    y = sales(70)
    right, result = exact(SHOP, y, smooth=True), offline.smooth(SHOP, y)
    drawn = offline.sample_states(SHOP, y, 3000, method=method, seed=0)
    for true, std, paths in (
        (right.smoothed_std, result.std, drawn.states),
        (right.signal_std, result.signal.std, drawn.signal),
    ):
        assert_allclose(std, np.where(true > 1e6, np.inf, true), rtol=1e-6)
        assert_allclose(paths.std(axis=0), np.where(true > 1e6, np.nan, true), rtol=0.07)


@pytest.mark.parametrize("harmonics", [None, 3])
def test_a_long_history_leaves_the_same_quantities_open(harmonics):
    y = sales(7000)
    result = offline.smooth(sf.structural(7, harmonics=harmonics).with_params(SHOP.params), y, keep_cov=False)
    assert_array_equal(np.isinf(result.signal.std[:, 0]), np.isnan(y))
    assert np.isfinite(result.std[:, 1]).all()


def test_a_constant_regressor_changes_no_prediction():
    y, x = np.random.default_rng(0).normal(size=60).cumsum(), np.full(60, 3.0)
    plain, model = (sf.local_level(exog=k).with_params([1, 1]) for k in (0, 1))
    assert_allclose(offline.diagnostics(model, y, x).residuals, offline.diagnostics(plain, y).residuals)
    assert_allclose(offline.smooth(model, y, exog=x).signal, offline.smooth(plain, y).signal)
    paths = offline.simulate(model, sf.update(model, y, exog=x).state, 3, 5000, [3, 4, 3], seed=0)
    std = sf.forecast(plain, sf.update(plain, y).state, 3).std[:, 0]
    assert_allclose(paths.std(axis=0)[:, 0], std * [1, np.nan, 1], rtol=0.05)
