"""Default settings reach the figures of Durbin and Koopman, of MATLAB's manual, and the higher maxima."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import offline
import streamfilter as sf
from tests.offline.estimation.series import log_airline, nile, values

SEEDS = range(4)


def case(reference, name):
    table = np.genfromtxt(reference / name / "data.csv", delimiter=",", names=True)
    return table, json.loads((reference / name / "expected.json").read_text())


@pytest.mark.parametrize("seed", SEEDS)
def test_nile(seed):
    fit = offline.fit(sf.local_level(), nile(), seed=seed)
    assert (round(fit.params["obs_var"], 1), round(fit.params["level_var"], 1)) == (15098.5, 1469.2)
    assert round(fit.loglik, 4) == -633.4646
    assert fit.converged and not fit.warnings


@pytest.mark.parametrize("seed", SEEDS)
def test_log_airline_has_no_slope_variance(seed):
    fit = offline.fit(sf.structural(12), log_airline(), seed=seed)
    assert round(fit.loglik, 4) == 217.4204
    assert_allclose(values(fit.params), [1.29511e-4, 6.99449e-4, 0, 6.41292e-5], rtol=1e-4)
    assert fit.at_boundary == ["slope_var"]


def test_airline_forecasts_and_residual_tests(reference):
    expected = case(reference, "airline")[1]["computed"]["exact_diffuse_optimum"]
    fit = offline.fit(sf.structural(12), log_airline())
    forecast, tests = fit.forecast(len(expected["forecast_mean"])), fit.diagnostics()
    assert_allclose(forecast.mean[:, 0], expected["forecast_mean"], atol=1e-6)
    assert_allclose(forecast.var[:, 0], expected["forecast_variance"], rtol=1e-4)
    assert_allclose(tests.jarque_bera, expected["diagnostics"]["jarque_bera"], rtol=1e-3)
    assert_allclose(tests.ljung_box, expected["diagnostics"]["ljung_box"], rtol=1e-3)
    assert_allclose(tests.homoscedasticity, expected["diagnostics"]["variance_ratio"], rtol=1e-3)


def nelson_plosser(reference, **options):
    table, expected = case(reference, "nelson_plosser")
    exog = np.column_stack([np.ones(51), np.diff(np.log(table["GNPN"]))[:51]])
    model = sf.ssm([[np.nan, np.nan], [0, 0]], [1, 1], [1, 0], np.nan, beta=[np.nan, np.nan])
    return offline.fit(model, np.diff(table["UR"])[:51], exog, **options), expected


@pytest.mark.parametrize(
    "options", [{"seed": 0}, {"seed": 1}, {"seed": 2}, {"start": [0.3, 0.2, 0.2, 0.1, 0.2]}]
)
def test_nelson_plosser_gives_what_matlab_prints(reference, options):
    fit, expected = nelson_plosser(reference, **options)
    printed = expected["published"]
    assert (round(fit.loglik, 4), round(fit.aic, 3), round(fit.bic, 3)) == (-87.2409, 184.482, 194.141)
    assert_allclose(values(fit.params), printed["params"], atol=5e-5)
    assert_allclose(values(fit.stderr), printed["se"], rtol=1e-4)
    assert_allclose(values(fit.tvalues), printed["t"], rtol=2e-4)
    assert_allclose(values(fit.pvalues), printed["p"], atol=5e-5)
    assert_allclose(fit.state.mean, printed["final_state"], atol=2e-5)
    assert_allclose(fit.state.std, printed["final_state_sd"], atol=2e-5)


@pytest.mark.parametrize("errors", ["hessian", "sandwich"])
def test_nelson_plosser_other_standard_errors(reference, errors):
    fit, expected = nelson_plosser(reference, errors=errors, start=[-0.3, 1.2, 0.5, 1.3, -24], starts=1)
    assert_allclose(values(fit.stderr), expected["computed"]["at_printed_params"][f"se_{errors}"], rtol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_finland_reaches_the_higher_maximum(reference, seed):
    table, expected = case(reference, "finland_fatalities")
    fit = offline.fit(sf.linear_trend(), np.log(table["finland"]), seed=seed)
    assert round(fit.loglik, 4) == 25.6722
    assert_allclose(values(fit.params), expected["computed"]["exact_diffuse_optimum"]["params"], rtol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_rio_reaches_the_higher_maximum(reference, seed):
    table, expected = case(reference, "rio_temperature")
    y, model = table["kelvin"], sf.structural(trend="level", cycle=True)
    fit, best = offline.fit(model, y, seed=seed), expected["computed"]["kappa_1e6_optimum"]
    assert fit.loglik >= sf.loglik(model.with_params(best["params"]), y)
    # The published figures start from a variance of 1e6 and drop three terms, which moves the peak a little.
    judge = sm.tsa.UnobservedComponents(y, "llevel", cycle=True, stochastic_cycle=True)
    assert judge.loglike(values(fit.params)) == pytest.approx(best["loglik"], abs=0.05)
    assert fit.at_boundary == ["cycle_var"]
