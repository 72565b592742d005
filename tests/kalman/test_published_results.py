"""The filter at published parameters, on the reference data."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamfilter as sf


def case(reference, name):
    data = np.loadtxt(reference / name / "data.csv", delimiter=",", skiprows=1, usecols=1)
    return data, json.loads((reference / name / "expected.json").read_text())["computed"]


def assert_matches(model, y, expected):
    model = model.with_params(expected["params"])
    result = sf.filter(model, y)
    assert result.loglik.sum() == pytest.approx(expected["loglik_statsmodels"], abs=1e-9)
    assert result.diffuse_periods == expected["diffuse_periods"]
    forecast = sf.forecast(model, result.state, len(expected["forecast_mean"]))
    assert_allclose(forecast.mean[:, 0], expected["forecast_mean"], rtol=1e-10)
    assert_allclose(forecast.var[:, 0], expected["forecast_variance"], rtol=1e-9)


def test_nile_whole_and_with_holes(reference):
    y, expected = case(reference, "nile")
    assert_matches(sf.local_level(), y, expected["at_durbin_koopman_params"])
    y[20:40] = y[60:80] = np.nan
    assert_matches(sf.local_level(), y, expected["missing_at_durbin_koopman_params"])


def test_log_airline(reference):
    y, expected = case(reference, "airline")
    assert_matches(sf.structural(12), np.log(y), expected["exact_diffuse_optimum"])


def test_vehicle_tracking_reaches_its_steady_covariances(reference):
    expected = json.loads((reference / "vehicle_tracking" / "expected.json").read_text())
    T, R, Z, Q, H = (expected["published"][name] for name in "TRZQH")
    model = sf.Model(design=Z, transition=T, selection=R, state_cov=Q, obs_cov=H)
    result = sf.filter(model, np.zeros((300, 2)))
    assert result.steady_state
    assert_allclose(result.predicted.cov[-1], expected["computed"]["steady_predicted_cov"], atol=1e-10)
    assert_allclose(result.innovation_cov[-1], expected["computed"]["steady_innovation_cov"], atol=1e-10)
