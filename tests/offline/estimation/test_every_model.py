"""Each kind of unknown is estimated: as statsmodels does, or at a maximum no lower than the truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy import nan
from numpy.testing import assert_allclose

import offline
import streamfilter as sf
from tests.offline.estimation.series import assert_is_maximum, drawn_from, values, walk

PAIR = sf.local_level(2).with_params(
    {"obs_var": [[1, 0.5], [0.5, 2]], "level_var": [[0.5, -0.2], [-0.2, 0.3]]}
)
AR_PLUS_NOISE = sf.Model(design=1, transition=nan, state_cov=nan, obs_cov=nan, obs_intercept=nan)
PARTLY_KNOWN = sf.Model(
    design=np.eye(2), transition=np.eye(2), state_cov=[[nan, -0.2], [-0.2, nan]], obs_cov=[[1, nan], [nan, 2]]
)
CASES = {
    "full covariances": (sf.local_level(2), [1, 0.5, 2, 0.5, -0.2, 0.3]),
    "partly known covariances": (PARTLY_KNOWN, [0.5, 0.3, 0.5]),
    "damped slope": (sf.linear_trend(damped=True), [1, 0.1, 0.2, 0.8]),
    "damped cycle": (sf.structural(trend="level", cycle="damped"), [0.5, 0.05, 0.5, 0.7, 0.9]),
    "two seasons": (sf.structural([4, 9.5], harmonics=[0, 2], trend="level"), [1, 0.2, 0.1, 0.01]),
    "unknown matrices": (AR_PLUS_NOISE, [0.9, 1, 0.5, 10]),
    "one factor": (
        sf.Model(design=[[nan]] * 3, transition=nan, state_cov=1, obs_cov=np.diag([nan] * 3)),
        [1, -0.5, 2, 0.7, 0.3, 0.5, 1],
    ),
    "regimes": (sf.Regimes([(0, sf.local_level()), (80, sf.local_level())]), [1, 0.1, 9, 1]),
    "varying design": (
        sf.Model(design=np.linspace(1, 3, 160).reshape(-1, 1, 1), transition=1, state_cov=nan, obs_cov=nan),
        [0.2, 1],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_a_maximum_above_the_truth(name):
    model, truth = CASES[name]
    y = drawn_from(model.with_params(truth), 160)
    y[np.random.default_rng(1).random(y.shape) < 0.05] = nan
    fit = offline.fit(model, y)
    assert_is_maximum(fit, lambda each: sf.loglik(each, y))
    assert fit.loglik >= sf.loglik(model.with_params(truth), y)


def test_arma_equals_statsmodels_with_its_standard_errors():
    model = sf.structural(trend="none", arma=(2, 1)).with_params({"obs_var": 0.0})
    y = drawn_from(model.with_params([1, 1.2, -0.5, 0.4]), 200)
    fit, judge = offline.fit(model, y), sm.tsa.SARIMAX(y, order=(2, 0, 1)).fit(disp=0, pgtol=1e-9, factr=10)
    assert fit.loglik == pytest.approx(judge.llf, abs=1e-6)
    assert_allclose(np.roll(values(fit.params), -1), judge.params, atol=1e-4)
    assert_allclose(np.roll(values(fit.stderr), -1), judge.bse, rtol=1e-3)
    assert (fit.aic, fit.bic) == pytest.approx((judge.aic, judge.bic), abs=1e-5)
    partly = offline.fit(model, y, fixed={"ar2": fit.params["ar2"]}, starts=2)
    assert partly.loglik == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize(("differences", "at_boundary"), [(1, []), (2, ["ma1"])])
def test_a_moving_average_stays_invertible(differences, at_boundary):
    y = np.diff(np.random.default_rng(0).normal(size=80), differences)
    fit = offline.fit(sf.structural(trend="none", arma=(0, 1)), y, fixed={"obs_var": 0})
    judge, grid = sm.tsa.SARIMAX(y, order=(0, 0, 1), concentrate_scale=True), np.linspace(-1, -0.8, 41)
    assert fit.params["ma1"] == pytest.approx(max(grid, key=lambda ma: judge.loglike([ma])), abs=0.005)
    assert fit.params["ma1"] >= -1
    assert fit.at_boundary == at_boundary


@pytest.mark.parametrize("learning", [False, True])
def test_regressors_equal_statsmodels(learning):
    exog = np.random.default_rng(2).normal(size=(150, 2))
    y = walk(150, 3) + exog @ [2, -3]
    fit = offline.fit(sf.local_level(exog=2) if learning else sf.local_level(fixed_exog=2), y, exog)
    judge = sm.tsa.UnobservedComponents(
        y, "llevel", exog=exog, mle_regression=not learning, use_exact_diffuse=True
    )
    result = judge.fit(disp=0, pgtol=1e-9, factr=10)
    assert fit.loglik == pytest.approx(result.llf, abs=1e-6)
    assert_allclose(values(fit.params), result.params, rtol=1e-3)


def test_scale_parameters_come_out_positive():
    model = sf.ssm(np.eye(2), [[nan, 0], [nan, nan]], np.eye(2), np.diag([nan, nan]))
    y = drawn_from(PAIR, 100)
    fit = offline.fit(model, y, start=[-1, 0.1, -1, -1, -1], starts=1)
    assert min(fit.params[name] for name in ("B[0,0]", "B[1,1]", "D[0,0]", "D[1,1]")) > 0
    same = offline.fit(sf.local_level(2), y, fixed={"obs_var[1,0]": 0})
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-6)


def level_from(params):
    return sf.local_level().with_params([params["noise"], params["step"]])


def test_a_function_is_fitted_from_a_start_far_off():
    y = 100 * walk(100, 1)
    fit = offline.fit(sf.from_function(level_from, {"noise": 1.0, "step": 1.0}), y, starts=2)
    assert_allclose(values(fit.params), values(offline.fit(sf.local_level(), y).params), rtol=1e-3)


def test_a_function_may_end_where_it_stops_giving_models():
    y = np.tile([1.0, -1.0], 20)
    fit = offline.fit(sf.from_function(level_from, {"noise": 1.0, "step": 1.0}), y, starts=2)
    assert fit.at_boundary == ["step"]
    assert fit.params["noise"] == pytest.approx(np.var(y, ddof=1), rel=1e-3)


def test_a_diffuse_root_cannot_win_by_the_choice_of_units():
    y = walk(100, 4)
    small, large = (offline.fit(AR_PLUS_NOISE, y * unit, starts=3) for unit in (1e-8, 1e8))
    assert small.params["transition[0,0]"] == pytest.approx(large.params["transition[0,0]"], abs=1e-4)
    assert large.params["transition[0,0]"] < 1


def test_an_explosive_root_is_found_under_a_diffuse_start():
    y = 1.03 ** np.arange(100) + np.random.default_rng(0).normal(0, 0.1, 100)
    fit = offline.fit(sf.Model(design=1, transition=nan, state_cov=nan, obs_cov=nan, initial="diffuse"), y)
    assert fit.params["transition[0,0]"] == pytest.approx(1.03, abs=1e-3)


def test_a_continuous_model_stays_continuous_and_ignores_the_unit_of_time():
    times = np.cumsum(np.random.default_rng(5).exponential(1.0, 150))
    model = sf.linear_trend(continuous=True)
    y = drawn_from(model.with_params([4, 1, 0.3]).observed_at(times), 150)
    hours, seconds = offline.fit(model, y, times=times), offline.fit(model, y, times=3600 * times)
    assert hours.model.continuous
    assert_is_maximum(hours, lambda each: sf.loglik(each.observed_at(times), y))
    assert_allclose(values(seconds.params) * [1, 3600, 3600**3], values(hours.params), rtol=1e-3)
    later = sf.filter(hours.model.observed_at([*times, times[-1] + 2]), [*y[:, 0], nan])
    assert_allclose(hours.forecast([2.0]).var[0], later.innovation_cov[-1, 0])


def test_readings_with_their_own_noise_leave_none_to_estimate():
    random = np.random.default_rng(6)
    times, noise = np.cumsum(random.exponential(1.0, 100)), random.uniform(0.5, 4, 100)
    y = walk(100, 1, obs=0) + random.normal(0, np.sqrt(noise))
    fit = offline.fit(sf.local_level(continuous=True), y, times=times, obs_var=noise)
    assert list(fit.params) == ["level_var"]
    assert fit.model.params["obs_var"] == pytest.approx(noise.mean())
    assert_is_maximum(fit, lambda each: sf.loglik(each.observed_at(times, noise), y))


def test_a_design_per_reading_equals_a_varying_model():
    model, truth = CASES["varying design"]
    y = drawn_from(model.with_params(truth), 160)
    fit = offline.fit(sf.local_level(), y, design=model.design)
    assert fit.loglik == pytest.approx(offline.fit(model, y).loglik, abs=1e-7)
    assert fit.model.design.shape == (1, 1)
