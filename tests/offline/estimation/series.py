"""Data for the estimation tests."""

import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import offline
import streamfilter as sf


def nile():
    """Annual flow at Aswan (Cobb 1978), from statsmodels."""
    return sm.datasets.nile.load().data["volume"].to_numpy(float)


def log_airline():
    """Monthly airline passengers (Box and Jenkins 1976), from statsmodels."""
    return np.log(np.array(air2_data, dtype=float))


def trend(n, seed, obs=1.0, level=0.5, slope=0.1):
    """A local linear trend with these standard deviations."""
    random = np.random.default_rng(seed)
    slopes = np.cumsum(random.normal(0, slope, n))
    return np.cumsum(slopes + random.normal(0, level, n)) + random.normal(0, obs, n)


def walk(n, seed, obs=1.0, level=0.5):
    return trend(n, seed, obs, level, 0.0)


def drawn_from(model, n, seed=0, exog=None):
    start = sf.State(np.zeros(model.state_dim), np.eye(model.state_dim))
    return offline.simulate(model, start, n, 1, exog, seed)[0]


def values(mapping):
    return np.array(list(mapping.values()))


def assert_is_maximum(fit, loglik):
    """`loglik(model)` agrees with the fit, and falls when any one parameter moves to a valid neighbour."""
    assert fit.converged
    np.testing.assert_allclose(loglik(fit.model), fit.loglik, rtol=1e-11, atol=1e-9)
    for name, value in fit.params.items():
        for factor in (0.99, 1.01):
            try:
                nearby = loglik(fit.model.with_params({name: value * factor}))
            except sf.InputError:
                continue
            assert nearby <= fit.loglik + 1e-7, name
