"""Every recursion against dense Gaussian algebra and statsmodels, on random models."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import streamfilter as sf
from tests.support.gaussian import Dense, random_case, statsmodels_results

each_method = pytest.mark.parametrize("method", ["standard", "square_root", "univariate"])
seeds = st.integers(0, 2**32 - 1)


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-8 * max(1, np.abs(expected).max(initial=0)))


@each_method
@given(seed=seeds)
@settings(max_examples=80)
def test_filter_equals_dense_conditioning(method, seed):
    case = random_case(seed)
    result, judge = sf.filter(case.model, case.y, exog=case.exog, method=method), Dense(case)
    assert_close(result.loglik.sum(), judge.loglik())
    for t in range(max(result.diffuse_periods, 1), len(case.y)):
        for moments, stop in ((result.predicted, t), (result.filtered, t + 1)):
            mean, cov = judge.state(t, stop)
            assert_close(moments.mean[t], mean)
            assert_close(moments.cov[t], cov)
        assert_close(result.loglik[: t + 1].sum(), judge.loglik(t + 1))


@each_method
@given(seed=seeds)
@settings(max_examples=80)
def test_filter_equals_statsmodels_also_while_diffuse(method, seed):
    case = random_case(seed)
    result, peer = sf.filter(case.model, case.y, exog=case.exog, method=method), statsmodels_results(case)
    assert result.diffuse_periods == peer.nobs_diffuse
    assert_close(result.loglik, peer.llf_obs)
    assert_close(result.filtered.mean, peer.filtered_state.T)
    assert_close(result.filtered.cov, peer.filtered_state_cov.T)
    assert_close(result.predicted.mean, peer.predicted_state.T[:-1])
    complete = ~np.isnan(case.y).any(axis=1) & (np.arange(len(case.y)) >= peer.nobs_diffuse)
    assert_close(result.innovations[complete], peer.forecasts_error.T[complete])
    assert_close(result.innovation_cov[complete], peer.forecasts_error_cov.T[complete])
    assert_close(result.standardized[complete], peer.standardized_forecasts_error.T[complete])


@each_method
@given(seed=seeds, cuts=st.lists(st.integers(0, 120), max_size=5), early=st.integers(0, 4))
@settings(max_examples=60)
def test_any_split_and_restart_gives_the_same_bits(method, seed, cuts, early):
    case = random_case(seed, n=120)
    whole = sf.filter(case.model, case.y, exog=case.exog, method=method)
    state, terms = None, []
    for start, stop in pairwise(sorted([0, early, *cuts, 120])):
        exog = None if case.exog is None else case.exog[start:stop]
        step = sf.update(case.model, case.y[start:stop], state, exog, method)
        state = sf.State.from_dict(step.state.to_dict())
        terms.extend(step.loglik)
    assert_array_equal(terms, whole.loglik)
    assert state == whole.state
    assert_array_equal(state.mean, whole.filtered.mean[-1])
    assert_array_equal(state.cov, whole.filtered.cov[-1])
    assert sf.loglik(case.model, case.y, exog=case.exog, method=method) == whole.loglik.sum()


@each_method
@given(seed=seeds)
@settings(max_examples=30)
def test_forecast_equals_dense_conditioning(method, seed):
    case = random_case(seed, n=30)
    past, future = (None, None) if case.exog is None else (case.exog[:26], case.exog[26:])
    state = sf.update(case.model, case.y[:26], exog=past, method=method).state
    forecast, judge = sf.forecast(case.model, state, 4, future), Dense(case)
    for step in range(4):
        mean, cov = judge.state(26 + step, 26)
        d, Z, H = case.period(26 + step)[3:]
        assert_close(forecast.mean[step], d + Z @ mean)
        assert_close(forecast.cov[step], Z @ cov @ Z.T + H)


@given(seed=seeds)
@settings(max_examples=30)
def test_methods_can_take_over_each_others_states(seed):
    case = random_case(seed)
    first, rest = (None, None) if case.exog is None else (case.exog[:2], case.exog[2:])
    for one, other in (("standard", "square_root"), ("square_root", "standard")):
        head = sf.update(case.model, case.y[:2], None, first, one)
        tail = sf.loglik(case.model, case.y[2:], head.state, rest, other)
        assert_close(head.loglik.sum() + tail, Dense(case).loglik())
