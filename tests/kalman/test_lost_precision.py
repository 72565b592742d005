"""Wide priors, precise readings and singular models, under the default method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamfilter as sf
from tests.support.exact import exact
from tests.support.hard_models import WIDE, singular_case, wide_case


@pytest.mark.parametrize("method", ["standard", "univariate", "chandrasekhar"])
@pytest.mark.parametrize("name", WIDE)
def test_precise_readings_under_a_wide_prior_keep_their_digits(name, method):
    model, y, prior = wide_case(name)
    right, result = exact(model, y, prior), sf.filter(model, y, method=method)
    assert_allclose(result.filtered.std, right.std, rtol=1e-5)
    assert abs((result.filtered.mean - right.mean) / right.std).max() < 1e-3
    assert_allclose(result.loglik, right.loglik, atol=1e-4)
    assert_array_equal(sf.update(model, y, method=method).loglik, result.loglik)


@pytest.mark.parametrize("name", WIDE)
def test_a_change_of_form_is_the_same_however_the_run_is_split(name):
    (model, y, _), state = wide_case(name), None
    for values in y:
        state = sf.State.from_dict(sf.update(model, values[None], state).state.to_dict())
    assert state == sf.update(model, y).state


def test_the_factor_is_given_up_once_the_prior_is_forgotten():
    model, start = sf.linear_trend().with_params([1, 1, 1]), sf.State([0, 0], 1e12 * np.eye(2))
    assert sf.update(model, [1.0], start).state.factor is not None
    assert sf.update(model, np.arange(5.0), start).state.factor is None
    assert sf.update(model, np.arange(5.0), start, method="square_root").state.factor is not None


def test_a_gap_does_not_bury_a_precise_reading():
    model = sf.linear_trend().with_params([1e-8, 0, 0])
    start = sf.State([0, 0], np.diag([1e-8, 1e10]))
    slope_var = sf.update(model, 5.0, start, gap=99).state.cov[1, 1]
    assert slope_var == pytest.approx(2e-8 / 100**2, rel=1e-5, abs=0)


@pytest.mark.parametrize("method", ["standard", "square_root"])
def test_more_values_than_shocks_leave_valid_data_possible(method):
    for seed in range(300):
        model, y, states = singular_case(seed)
        result = sf.filter(model, y, method=method)
        assert np.isfinite(result.loglik).all(), seed
        close = abs(result.filtered.mean - states) <= 6 * result.filtered.std + 1e-8
        assert close[result.diffuse_periods :].all(), seed
        # Each period's news are its shocks, so only as many values count.
        assert (np.isfinite(result.standardized[10:]).sum(axis=1) == len(model.state_cov)).all(), seed


def test_a_value_off_a_singular_model_is_impossible_and_the_filter_recovers():
    model, y, states = singular_case(0)
    y[50, -1] += 1e-5
    result = sf.filter(model, y)
    assert result.loglik[50] == -np.inf
    assert_allclose(result.filtered.mean[-1], states[-1], atol=1e-8)


@pytest.mark.parametrize("design", [[0, 1], [1, 1], [1, 0]])
def test_a_constant_seen_without_noise_is_known_from_then_on(design):
    model = sf.Model(design=design, transition=np.eye(2), state_cov=np.zeros((2, 2)), obs_cov=0)
    terms = sf.update(model, [0.7] * 5, sf.State([0, 0], [[2, 0.3], [0.3, 1.1]])).loglik
    assert terms[1:].tolist() == [0.0] * 4


@pytest.mark.parametrize(("period", "harmonics", "n"), [(365.25, 4, 60), (365.25, 6, 100), (1440, 2, 50)])
def test_early_variances_under_a_slow_season_are_right_or_diffuse(period, harmonics, n):
    model = sf.structural(period, harmonics=harmonics).with_params([1, 0.04, 0, 1e-6])
    y = np.random.default_rng(0).normal(size=n)
    right, result = exact(model, y, digits=300).expected_std, sf.filter(model, y)
    known = ~result.unbounded[:, 0]
    assert known[-10:].all()
    assert_allclose(result.innovation_cov[known, 0] ** 0.5, right[known], rtol=0.03)


def by_hand(model, y, copy):
    state = None
    for values in y:
        new = sf.update(model, values, state).state
        state = sf.State(new.mean, new.cov.tolist() if copy else new.cov)
    return state


@pytest.mark.parametrize("seed", range(12))
def test_a_state_takes_back_the_numbers_of_a_model_without_noise(seed):
    random, m = np.random.default_rng(seed), 2 + seed % 5
    model = sf.ssm(np.eye(m, k=1), np.poly(random.uniform(-0.8, 0.8, m - 1)), np.eye(m)[0], 0)
    y = random.normal(size=80)
    whole = sf.filter(model, y)
    assert_allclose(by_hand(model, y, copy=True).mean, whole.state.mean, atol=1e-9)
    for mean, cov in zip(whole.filtered.mean, whole.filtered.cov, strict=True):
        assert_allclose(sf.State(mean, cov).cov, cov, atol=1e-15)


def test_a_state_takes_back_a_diffuse_part_and_a_factor_with_their_cov():
    seasonal = sf.structural(4).with_params([1, 0.5, 0.1, 0.1]), np.random.default_rng(0).normal(size=12)
    for model, y in (seasonal, wide_case("acceleration")[:2]):
        assert by_hand(model, y, copy=False).at(len(y)) == sf.update(model, y).state
    early = sf.update(*seasonal[:1], [1.0, 2.0]).state
    moved = sf.State(early.mean + 1, early.cov)
    assert moved.diffuse and not sf.State(early.mean, early.cov.copy()).diffuse
    assert_allclose(moved.mean, early.mean + 1)


@pytest.mark.parametrize(("period", "harmonics"), [(7, None), (24, None), (7, 3)])
def test_a_state_that_is_never_seen_stays_diffuse_however_long_the_run(period, harmonics):
    model = sf.structural(period, harmonics=harmonics).with_params([1, 0.04, 1e-6, 1e-4])
    y = np.random.default_rng(0).normal(size=3_500_000 // period)
    y[6::period] = np.nan
    assert sf.update(model, y).state.diffuse
