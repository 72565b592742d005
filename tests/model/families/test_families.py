"""Each way of writing a model down gives the matrices, start and parameters that it should."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import streamfilter as sf
from streamfilter.model.document.spec import model_from_spec

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=80).cumsum(), RNG.normal(size=(80, 2))


def test_built_in_parameters_have_their_names():
    assert sf.structural(12).param_names == ["obs_var", "level_var", "slope_var", "season_var"]
    assert sf.local_level(2).param_names[:3] == ["obs_var[0,0]", "obs_var[1,0]", "obs_var[1,1]"]
    assert sf.structural(365).state_dim == sf.structural(52.18).state_dim == 22


@pytest.mark.parametrize(
    ("ours", "theirs", "params"),
    [
        ({"season": 4}, {"level": "lltrend", "seasonal": 4}, [1, 0.5, 0.1, 0.2]),
        (
            {"season": [4, 9.5], "harmonics": [0, 2]},
            {"level": "lltrend", "seasonal": 4, "freq_seasonal": [{"period": 9.5, "harmonics": 2}]},
            [1, 0.5, 0.1, 0.2, 0.3],
        ),
        (
            {"trend": "level", "cycle": True},
            {"level": "llevel", "cycle": True, "stochastic_cycle": True},
            [1, 0.5, 0.2, 0.8],
        ),
        ({"trend": "level", "exog": 2}, {"level": "llevel", "exog": X, "mle_regression": False}, [1, 0.5]),
        ({"trend": "level", "fixed_exog": 2}, {"level": "llevel", "exog": X}, [1, 0.5, 2, -3]),
        (
            {"trend": "level", "arma": (2, 0)},
            {"level": "llevel", "autoregressive": 2},
            [1, 0.5, 2, 0.5, -0.3],
        ),
    ],
)
def test_components_add_up_as_in_statsmodels(ours, theirs, params):
    peer = sm.tsa.UnobservedComponents(Y, use_exact_diffuse=True, **theirs)
    loglik = sf.loglik(sf.structural(**ours).with_params(params), Y, exog=theirs.get("exog"))
    assert loglik == pytest.approx(peer.loglike(np.array(params, float)), abs=1e-7)


def test_arma_errors_are_an_arma_process():
    model = sf.structural(trend="none", arma=(1, 2)).with_params([0, 2, 0.6, 0.3, -0.2])
    peer = sm.tsa.SARIMAX(Y, order=(1, 0, 2)).loglike(np.array([0.6, 0.3, -0.2, 2]))
    assert sf.loglik(model, Y) == pytest.approx(peer, abs=1e-6)


def test_uncorrelated_series_filter_as_if_apart():
    y, each = np.column_stack([Y, Y[::-1]]), np.array([[1, 0.5, 0.1, 0.2], [2, 0.1, 0.3, 0.4]])
    single = sf.structural(4, exog=2)
    both = sf.structural(4, exog=2, dim=2).with_params(
        dict(zip(single.param_names, map(np.diag, each.T), strict=True))
    )
    apart = sum(sf.loglik(single.with_params(each[i]), y[:, i], exog=X) for i in range(2))
    assert sf.loglik(both, y, exog=X) == pytest.approx(apart)


def test_seasons_that_share_frequencies_can_still_be_told_apart():
    model = sf.structural([4, 12]).with_params([1, 1, 1, 1, 1])
    assert sf.filter(model, Y).diffuse_periods == model.state_dim == 13


def test_auto_start_is_stationary_where_the_state_is():
    start = sf.linear_trend(damped=True).with_params([1, 1, 0.36, 0.8]).initial_state
    assert_allclose(start.std, [np.inf, 1.0])
    driven = sf.Model(design=[1, 0], transition=[[0.5, 1], [0, 1]], state_cov=np.eye(2), obs_cov=1)
    assert_array_equal(driven.initial_state.diffuse_cov, np.eye(2))


def test_matlab_unknowns_run_column_wise():
    model = sf.ssm([[nan, nan], [nan, 0]], [nan, 1], [1, nan], nan, [nan, 0], [[nan, 0], [0, 1]], [nan, nan])
    model = model.with_params(np.arange(1.0, 11))
    assert_array_equal(model.transition, [[1, 3], [2, 0]])
    assert (model.selection[0, 0], model.design[0, 1], model.obs_cov[0, 0]) == (4, 5, 36)
    assert model.initial == {"mean": [7, 0], "cov": [[8, 0], [0, 1]]}
    assert_array_equal(model.exog_coef, [[9], [10]])


def test_an_infinite_cov0_is_a_diffuse_start():
    assert sf.loglik(sf.ssm(1, 2, 1, 3, 0, np.inf), Y) == sf.loglik(sf.local_level().with_params([9, 4]), Y)


def test_the_number_of_observed_values_may_vary():
    shared = {"transition": 0.9, "state_cov": 1}
    ragged = sf.Model(design=[[[1]], [[1], [2]], [[3]]], obs_cov=[[[1]], np.eye(2), [[2]]], **shared)
    full = sf.Model(design=[[1], [2], [3]], obs_cov=np.diag([1, 1, 2]), **shared)
    expected = sf.loglik(full, [[1, nan, nan], [2, 3, nan], [nan, nan, 4]])
    assert sf.loglik(ragged, [[1], [2, 3], [4]]) == pytest.approx(expected)
    with pytest.raises(sf.InputError, match="cover 3 periods, not 4"):
        sf.forecast(ragged, sf.update(ragged, [[1], [2, 3], [4]]).state, 1)


def test_a_function_is_saved_as_its_result():
    model = sf.from_function(lambda p: sf.local_level().with_params([p["a"], 2 * p["a"]]), {"a": 1.0})
    assert model.param_names == ["a"]
    assert model_from_spec(model.with_params([3]).to_spec()) == sf.local_level().with_params([3, 6])


@pytest.mark.parametrize("interval", [0.0, 1e-3, 0.7, 9.0])
def test_continuous_time_is_discretised_as_by_van_loan(interval):
    D, W, c = np.array([[-0.3, 1.0], [-2.0, -0.1]]), np.array([[1, 0.2], [0.2, 0.5]]), np.array([1.0, -2])
    model = sf.Model(design=[1, 0], drift=D, state_cov=W, obs_cov=1, state_intercept=c)
    seen = model.observed_at([5, 5 + interval])
    blocks, T = linalg.expm(np.block([[-D, W], [0 * D, D.T]]) * interval), linalg.expm(D * interval)
    assert_allclose(seen.transition[1], T, atol=1e-12)
    assert_allclose(seen.state_cov[1], T @ blocks[:2, 2:], atol=1e-11)
    assert_allclose(seen.state_intercept[1], np.linalg.solve(D, (T - np.eye(2)) @ c), atol=1e-12)
    assert_allclose(seen.initial_state.cov, linalg.solve_continuous_lyapunov(D, -W))


def test_constant_velocity_has_its_closed_form_and_readings_their_own_noise():
    model = sf.linear_trend(continuous=True).with_params([7, 2, 3]).observed_at([0, 1e4], obs_var=[4, nan])
    assert_allclose(model.state_cov[1], [[2e4 + 1e12, 1.5e8], [1.5e8, 3e4]], rtol=1e-14)
    assert model.obs_cov.ravel().tolist() == [4, 7]
    assert sf.local_level(continuous=True).observed_at([0, 1], obs_var=[1, 2]).param_names == ["level_var"]


@pytest.mark.parametrize(
    "model",
    [
        sf.local_level(2, exog=1),
        sf.linear_trend(continuous=True).with_params([1, 2, 3]),
        sf.linear_trend(damped=True),
        sf.structural(100, harmonics=0),
        sf.structural([7, 365.25], exog=1, exog_drift=True, fixed_exog=1, cycle="damped", arma=(1, 1)),
        sf.Model(design=[[[1]], [[nan]]], transition=nan, state_cov=1, obs_cov=nan, exog_coef=[1, nan]),
        sf.Model(design=1, drift=-1, state_cov=nan, obs_cov=1, initial={"mean": 1, "cov": 2, "at": "first"}),
        sf.ssm([[nan, 1], [0, 0]], [1, 1], [1, 0], nan, cov0=np.diag([np.inf, 1])).with_params([0.5, 2]),
        sf.Regimes([(0, sf.local_level()), (9, sf.local_level().with_params([1, 2]))]),
    ],
)
def test_a_spec_is_plain_data_that_gives_the_model_back(model):
    again = model_from_spec(json.loads(json.dumps(model.to_spec(), allow_nan=False)))
    assert (again, again.param_names, again.params) == (model, model.param_names, model.params)
    assert_array_equal(again.transition, model.transition)
    assert_array_equal(again.state_cov, model.state_cov)


GOOD = {"design": [1, 0], "transition": np.eye(2), "state_cov": np.eye(2), "obs_cov": 1}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sf.Model(**GOOD | {"design": [1, 0, 0]}), r"design has shape \(1, 3\); it needs \(1, 2\)"),
        (lambda: sf.Model(**GOOD | {"state_cov": [[1, 2], [2, 1]]}), "not positive semidefinite"),
        (lambda: sf.Model(**GOOD | {"state_cov": [[1, nan], [0, 1]]}), "not symmetric"),
        (lambda: sf.Model(**GOOD | {"obs_cov": -1e-30}), "negative variance"),
        (lambda: sf.Model(**GOOD | {"obs_cov": np.inf}), "infinity"),
        (lambda: sf.Model(**GOOD | {"transition": [[1, 0], [1]]}), "rows of different lengths"),
        (lambda: sf.Model(**GOOD, initial="stationary").system, "unit or explosive root"),
        (lambda: sf.local_level().with_params([1, -1]), "level_var is -1"),
        (lambda: sf.local_level().with_params([1]), "unknowns are: obs_var, level_var"),
        (lambda: sf.local_level().with_params({"obs": 1}), "no parameter 'obs'"),
        (lambda: sf.structural(1), "2 or more"),
        (lambda: sf.structural(12, harmonics=7), "the most is 6"),
        (lambda: sf.structural(10**9, harmonics=0), "fewer harmonics"),
        (lambda: sf.Regimes([(1, sf.local_level())]), "start at period 0"),
        (lambda: sf.Regimes([(0, sf.local_level()), (3, sf.linear_trend())]), "needs those of the first"),
        (lambda: model_from_spec({"kind": "structural", "saeson": 7}), "did you mean 'season'"),
    ],
)
def test_a_wrong_model_names_its_cause(build, message):
    with pytest.raises(sf.InputError, match=message):
        build()
