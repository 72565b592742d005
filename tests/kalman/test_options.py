"""Gaps, the steady state, float32, presample, kept histories, own filters and dated tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import streamfilter as sf
from tests.support.gaussian import random_case

TREND = sf.linear_trend().with_params([2.0, 0.5, 0.1])
Y = np.random.default_rng(0).normal(size=300).cumsum()


@pytest.mark.parametrize("method", ["standard", "square_root"])
@pytest.mark.parametrize("seen", [0, 3, 40])
@pytest.mark.parametrize("gap", [1, 16, 17, 1000])
def test_a_gap_equals_that_many_missing_periods(method, seen, gap):
    model = sf.structural(7).with_params([1.0, 0.5, 0.01, 0.1])
    state = sf.update(model, Y[:seen], method=method).state
    skipped = sf.update(model, Y[40:70], state, method=method, gap=gap)
    stepped = sf.update(model, [np.nan] * gap + list(Y[40:70]), state, method=method)
    assert skipped.state.period == stepped.state.period == seen + gap + 30
    assert_allclose(skipped.loglik, stepped.loglik[gap:], atol=1e-7)
    assert_allclose(skipped.state.cov, stepped.state.cov, atol=1e-7)


def test_a_gap_of_any_length_is_quick_and_ends_in_the_stationary_law():
    model = sf.Model(design=1, transition=0.5, state_cov=3, obs_cov=1, state_intercept=1)
    state = sf.update(model, [], sf.State(100, 0), gap=10**18).state
    assert (state.mean[0], state.cov[0, 0]) == pytest.approx((2, 4))


def test_a_gap_crosses_regimes():
    model = sf.Regimes([(0, TREND), (50, TREND.with_params({"slope_var": 3.0}))])
    skipped, stepped = (
        sf.update(model, 1.0, sf.update(model, Y[:5]).state, gap=99),
        [*Y[:5], *[np.nan] * 99, 1],
    )
    assert_allclose(skipped.state.cov, sf.update(model, stepped).state.cov)


@pytest.mark.parametrize("method", ["standard", "square_root"])
def test_steady_state_is_the_riccati_solution_and_is_left_at_once(method):
    y = Y.copy()
    y[150] = np.nan
    result = sf.filter(TREND, y, method=method)
    riccati = linalg.solve_discrete_are(TREND.transition.T, TREND.design.T, TREND.state_cov, TREND.obs_cov)
    assert_allclose(result.predicted.cov[[149, -1]], [riccati] * 2, rtol=1e-11)
    assert result.steady[100:150].all() and not result.steady[150:160].any()
    assert result.steady_state and 160 < result.steady_from < 250
    assert sf.filter(TREND, y[:20], method=method).steady_from is None


def test_steady_state_is_left_when_a_matrix_changes():
    noisier = TREND.with_params({"obs_var": 9.0})
    model = sf.Regimes([(0, TREND), (150, noisier)])
    by_hand = sf.update(noisier, Y[150:], sf.update(TREND, Y[:150]).state)
    assert_array_equal(sf.update(model, Y).loglik[150:], by_hand.loglik)
    assert sf.filter(model, Y).steady[149:151].tolist() == [True, False]


@pytest.mark.parametrize("method", ["standard", "square_root", "univariate"])
def test_float32_agrees_to_single_precision(method):
    model = sf.structural(12).with_params([1.0, 0.5, 0.01, 0.1])
    single, double = sf.filter(model, Y, method=method, dtype="float32"), sf.filter(model, Y)
    assert single.filtered.cov.dtype == single.loglik.dtype == np.float32
    assert single.diffuse_periods == 13
    assert_allclose(single.filtered.mean, double.filtered.mean, atol=2e-4)
    assert sf.filter(model, Y[:3], single.state).filtered.mean.dtype == np.float64


def test_presample_is_filtered_and_dropped():
    whole, rest = sf.filter(TREND, Y), sf.filter(TREND, Y, presample=4)
    assert_array_equal(rest.filtered.mean, whole.filtered.mean[4:])
    assert_array_equal(rest.innovations, whole.innovations[4:])
    assert sf.loglik(TREND, Y, presample=4) == pytest.approx(whole.loglik[4:].sum())


def test_only_the_chosen_histories_are_kept():
    result = sf.filter(TREND, Y, keep=["filtered.mean"])
    assert_array_equal(result.filtered.mean, sf.filter(TREND, Y).filtered.mean)
    with pytest.raises(sf.InputError, match=r"filtered\.cov was not kept"):
        _ = result.filtered.cov


class Textbook:
    calls = 0

    def step(self, period, mean, cov, y):
        self.calls += 1
        T, Z = period.transition, period.design
        mean, cov = period.state_intercept + T @ mean, T @ cov @ T.T + period.state_cov
        if not len(y):
            return mean, cov, 0.0
        v, F = y - period.obs_intercept - Z @ mean, Z @ cov @ Z.T + period.obs_cov
        K = cov @ Z.T @ np.linalg.inv(F)
        return mean + K @ v, cov - K @ Z @ cov, stats.multivariate_normal.logpdf(v, cov=F)


@pytest.mark.parametrize("seed", range(8))
def test_an_own_filter_takes_every_period_after_the_diffuse_ones(seed):
    case, own = random_case(seed), Textbook()
    result, built_in = (sf.filter(case.model, case.y, exog=case.exog, method=m) for m in (own, "standard"))
    assert own.calls == len(case.y) - built_in.diffuse_periods
    assert_allclose(result.loglik, built_in.loglik, atol=1e-7)
    assert_allclose(result.filtered.mean, built_in.filtered.mean, atol=1e-7)


def test_forecasts_are_normal_distributions():
    forecast = sf.forecast(TREND, sf.update(TREND, Y).state, 3)
    assert_allclose(forecast.interval(0.9), stats.norm.interval(0.9, forecast.mean, forecast.std))
    assert_allclose(forecast.distribution().cdf(forecast.quantile(0.2)), 0.2)
    assert forecast.distribution(2).cov == pytest.approx(forecast.cov[2])


def test_a_forecast_from_a_diffuse_state_is_unbounded():
    lower, upper = sf.forecast(TREND, sf.update(TREND, 1.0).state, 1).interval()
    assert (lower[0, 0], upper[0, 0]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=12, freq="ME"),
        pd.DatetimeIndex(list(pd.date_range("2020-03-22", periods=12, tz="Europe/Paris"))),
        pd.period_range("2020Q1", periods=12, freq="Q"),
        pd.Index(range(1900, 1960, 5)),
    ],
)
def test_a_pandas_index_gives_dated_tables(index):
    result = sf.filter(TREND, pd.Series(Y[:8], index[:8], name="flow"), presample=1)
    assert list(result.to_frame().index) == list(index[1:8])
    assert_array_equal(result.to_frame()["slope"], result.filtered.mean[:, 1])
    later = sf.update(TREND, 1.0, result.state).state
    assert list(sf.forecast(TREND, later, 3).to_frame().index) == list(index[9:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, np.inf]}, "y is infinite in row 1"),
        ({"y": np.ones((2, 5))}, r"needs \(periods, 1\)"),
        ({"y": ["a"]}, "real numbers"),
        ({"exog": [1, 2]}, "no regressors"),
        ({"method": "fast"}, "method must be one of"),
        ({"state": sf.State(0, 1)}, "the state has 1 entries and the model 2"),
        ({"presample": 3}, "presample is 3"),
        ({"dtype": int}, "float32 or float64"),
        (
            {"model": sf.linear_trend().with_params({"obs_var": 1})},
            "unknown parameters: level_var, slope_var",
        ),
        ({"model": sf.local_level(exog=1).with_params([1, 1])}, "pass exog"),
        ({"model": sf.local_level(continuous=True).with_params([1, 1])}, "observed_at"),
    ],
)
def test_a_wrong_call_names_its_cause(arguments, message):
    for call in (sf.filter, sf.loglik):
        with pytest.raises(sf.InputError, match=message):
            call(**{"model": TREND, "y": [1.0, 2.0]} | arguments)


def test_states_and_models_cannot_be_changed():
    state = sf.update(TREND, Y).state
    before = state.to_dict()
    with pytest.raises(sf.InputError):
        sf.update(TREND, [1.0, np.inf], state)
    assert state.to_dict() == before
    for array in (state.mean, state.cov, TREND.transition):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError):
        TREND.values = None
