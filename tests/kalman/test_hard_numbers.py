"""Cases in which a textbook filter loses its digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamfilter as sf
from tests.support.gaussian import Dense, diffuse_case

each_method = pytest.mark.parametrize("method", ["standard", "square_root", "univariate"])


def wander(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n).cumsum() + rng.normal(size=n)


def regression_form(model, y):
    """Log-likelihood and last state of a model whose only shock moves the level: plain GLS."""
    n, T = len(y), model.transition
    X = np.array([model.design[0] @ np.linalg.matrix_power(T, t) for t in range(n)])
    steps = np.arange(n)
    noise = model.params["obs_var"] * np.eye(n) + model.params["level_var"] * np.minimum.outer(steps, steps)
    root = np.linalg.cholesky(noise)
    Q, R = np.linalg.qr(np.linalg.solve(root, X))
    e = np.linalg.solve(root, y)
    rest = e - Q @ (Q.T @ e)
    loglik = -0.5 * (n * np.log(2 * np.pi) + rest @ rest) - np.log(abs(np.diag(root))).sum()
    start = np.linalg.solve(R, Q.T @ e)
    return loglik - np.log(abs(np.diag(R))).sum(), np.linalg.matrix_power(T, n - 1) @ start


@each_method
@pytest.mark.parametrize(("period", "harmonics"), [(52.18, 4), (52.18, 10), (365, 3), (365.25, 10)])
def test_slow_trigonometric_seasons_keep_their_digits(method, period, harmonics):
    model = sf.structural(period, harmonics=harmonics).with_params([1.0, 0.1, 0.0, 0.0])
    y = 300 + wander(800) + 5 * np.sin(2 * np.pi * np.arange(800) / period)
    loglik, last = regression_form(model, y)
    result = sf.update(model, y, method=method)
    assert result.loglik.sum() == pytest.approx(loglik, abs=1e-6)
    assert_allclose(result.state.mean[1:], last[1:], atol=1e-6)


@each_method
@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1, 1e7)])
def test_units_and_offset_change_no_conclusion(method, scale, offset):
    y, params = wander(200), np.array([1.0, 0.5, 0.01, 0.1])
    plain = sf.filter(sf.structural(4).with_params(params), y, method=method)
    moved = sf.filter(sf.structural(4).with_params(params * scale**2), y * scale + offset, method=method)
    assert moved.diffuse_periods == plain.diffuse_periods == 5
    assert_allclose(moved.standardized, plain.standardized, atol=1e-7)
    assert moved.loglik.sum() + 195 * np.log(scale) == pytest.approx(plain.loglik.sum(), abs=1e-6)


@each_method
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_a_regressor_may_have_any_units(method, scale, offset):
    x = np.random.default_rng(1).normal(size=60)
    y, model = wander(60) + 3 * x, sf.local_level(exog=1).with_params([1.0, 1.0])
    judge = Dense(diffuse_case(model, y, x[:, None]))
    result = sf.update(model, y, exog=x * scale + offset, method=method)
    assert result.loglik.sum() + np.log(scale) == pytest.approx(judge.loglik(), abs=1e-6)
    assert result.state.mean[1] * scale == pytest.approx(judge.state(59)[0][1], rel=1e-7)


@each_method
def test_a_regressor_that_starts_late_stays_diffuse_until_then(method):
    switch = (np.arange(40) >= 25).astype(float)
    y, model = wander(40) + 10 * switch, sf.structural(4, exog=1).with_params([1.0, 0.5, 0.01, 0.1])
    result = sf.filter(model, y, exog=switch, method=method)
    assert result.diffuse_periods == 26
    assert np.flatnonzero(result.unbounded).tolist() == [0, 1, 2, 3, 4, 25]
    assert result.loglik.sum() == pytest.approx(Dense(diffuse_case(model, y, switch[:, None])).loglik())


@each_method
def test_two_levels_that_cannot_be_told_apart_filter_like_their_sum(method):
    pair = sf.Model(design=[1, 1], transition=np.eye(2), state_cov=np.diag([0.3, 0.7]), obs_cov=1.0)
    y = wander(500)
    result, single = sf.filter(pair, y, method=method), sf.filter(sf.local_level().with_params([1, 1]), y)
    assert result.state.diffuse
    assert_allclose(result.loglik[1:], single.loglik[1:], atol=1e-9)


@each_method
def test_no_noise_at_all_makes_data_certain_or_impossible(method):
    model, line = sf.linear_trend().with_params([0, 0, 0]), 0.7 + 0.1 * np.arange(50)
    assert sf.filter(model, line, method=method).loglik[2:].tolist() == [0.0] * 48
    line[30] += 1e-6
    assert sf.loglik(model, line, method=method) == -np.inf
    prior = sf.State([0, 0], [[2, 0.3], [0.3, 1]])
    assert sf.filter(model, line[:30], prior, method=method).loglik[2:].tolist() == [0.0] * 28


@each_method
def test_a_random_walk_seen_without_noise_has_the_likelihood_of_its_steps(method):
    y = wander(50)
    terms = sf.update(sf.local_level().with_params([0, 2]), y, method=method).loglik
    assert_allclose(terms[1:], stats.norm.logpdf(np.diff(y), scale=np.sqrt(2)))


@each_method
def test_a_value_that_repeats_the_others_adds_nothing(method):
    rng = np.random.default_rng(2)
    Z, y = rng.normal(size=(2, 3)), rng.normal(size=(30, 2))
    mix = np.array([[1, 0], [0, 1], [0.3, -1.7]])
    shared = {"transition": 0.5 * np.eye(3), "state_cov": np.eye(3)}
    for noise in (np.zeros((2, 2)), np.array([[1, 0.4], [0.4, 2]])):
        two = sf.Model(design=Z, obs_cov=noise, **shared)
        three = sf.Model(design=mix @ Z, obs_cov=mix @ noise @ mix.T, **shared)
        assert sf.loglik(three, y @ mix.T, method=method) == pytest.approx(sf.loglik(two, y))
        assert sf.loglik(three, y @ mix.T + [0, 0, 0.01], method=method) == -np.inf


@each_method
def test_tolerance_treats_a_tiny_variance_as_zero(method):
    model = sf.Model(design=[[1], [0]], transition=0.5, state_cov=1, obs_cov=np.diag([1, 1e-14]))
    y = np.column_stack([wander(20), np.full(20, 1e-8)])
    alone = sf.loglik(sf.Model(design=1, transition=0.5, state_cov=1, obs_cov=1), y[:, 0])
    assert sf.loglik(model, y, method=method, tolerance=1e-12) == pytest.approx(alone)
    assert sf.loglik(model, y, method=method) > alone + 200


@each_method
def test_a_reading_after_a_huge_gap_has_the_variance_of_its_noise(method):
    model = sf.linear_trend().with_params([2.0, 1.0, 0.1])
    state = sf.update(model, wander(50), method=method).state
    after = sf.update(model, 5.0, state, method=method, gap=10**6).state
    assert after.cov[0, 0] == pytest.approx(2.0, rel=1e-6)
    assert after.mean[0] == pytest.approx(5.0, abs=1e-6)


def test_the_square_root_method_carries_what_a_covariance_cannot_hold():
    # Two nearly equal, nearly exact readings: their difference is lost once it is squared.
    d = 1e-9
    Z, y = np.array([[1, 1], [1, 1 + d]]), np.array([3, 3 + 2 * d])
    model = sf.Model(design=Z, transition=np.eye(2), state_cov=np.zeros((2, 2)), obs_cov=d * d * np.eye(2))
    state = sf.update(model, y, sf.State([0, 0], np.eye(2)), method="square_root").state
    Q, R = np.linalg.qr(np.vstack([Z / d, np.eye(2)]))
    assert_allclose(state.mean, np.linalg.solve(R, Q.T @ [*y / d, 0, 0]), rtol=1e-5)
    assert abs(np.prod(np.diag(state.factor))) == pytest.approx(1 / abs(np.prod(np.diag(R))), rel=1e-5)


def test_overflow_is_an_error_that_names_the_row():
    model = sf.Model(design=1, transition=1e100, state_cov=1, obs_cov=1)
    for call in (sf.filter, sf.loglik):
        with pytest.raises(sf.NumericalError, match="overflowed by row"):
            call(model, [1, np.nan, np.nan, np.nan, 1], sf.State(1, 1))
