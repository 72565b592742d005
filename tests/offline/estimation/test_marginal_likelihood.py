"""Unknown dynamics and loadings under a diffuse start, judged by dense algebra and by least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy import nan
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

import offline
import streamfilter as sf
from tests.offline.estimation.series import values, walk

TWO_LAGS = sf.Model(
    design=[[1, 0]],
    transition=[[nan, nan], [1, 0]],
    selection=[[1], [0]],
    state_cov=nan,
    obs_cov=0,
    initial="diffuse",
)
LOADING = sf.ssm(1, 1, nan, nan)


def marginal_loglik(model, y):
    """The density of the orthonormal contrasts of y that do not depend on the first state."""
    n, m = len(y), model.state_dim
    powers = [np.linalg.matrix_power(model.transition, t) for t in range(n)]
    reach = np.block([[model.design @ powers[t - s] * (s <= t) for s in range(n)] for t in range(n)])
    shocks = np.kron(np.eye(n), model.selection @ model.state_cov @ model.selection.T)
    cov = reach @ shocks @ reach.T + np.kron(np.eye(n), model.obs_cov)
    seen = ~np.isnan(y).ravel()
    contrasts = null_space(reach[seen, :m].T)
    return multivariate_normal.logpdf(
        y.ravel()[seen] @ contrasts, cov=contrasts.T @ cov[seen][:, seen] @ contrasts
    )


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (TWO_LAGS, [1.2, -0.5, 1]),
        (
            sf.Model(
                design=[[1, 0]], transition=[[1, nan], [0, 1]], selection=[[0], [1]], state_cov=1, obs_cov=nan
            ),
            [0.3, 1],
        ),
        (
            sf.Model(design=[[nan], [nan]], transition=1, state_cov=1, obs_cov=np.diag([nan, nan])),
            [0.3, -2, 1, 1],
        ),
    ],
)
def test_the_fit_is_a_maximum_of_the_marginal_likelihood(model, truth):
    true = model.with_params(truth)
    y = offline.simulate(true, sf.State(np.ones(true.state_dim), np.eye(true.state_dim)), 50, 1, seed=0)[0]
    y[[1, 20], 0] = nan
    fit = offline.fit(model, y, starts=3)
    best = marginal_loglik(fit.model, y)
    assert fit.converged and best >= marginal_loglik(true, y)
    for name, value in fit.params.items():
        for factor in (0.995, 1.005):
            assert marginal_loglik(fit.model.with_params({name: value * factor}), y) <= best + 1e-7
    assert fit.loglik == pytest.approx(sf.loglik(fit.model, y), abs=1e-9)


@pytest.mark.parametrize(("seed", "start"), [(1, None), (2, [0, 0, 1])])
def test_two_lags_get_the_stable_roots_and_the_errors_of_least_squares(seed, start):
    random, y = np.random.default_rng(seed), np.zeros(500)
    for t in range(2, 500):
        y[t] = 1.5 * y[t - 1] - 0.6 * y[t - 2] + random.normal()
    fit, judge = offline.fit(TWO_LAGS, y, start=start), sm.OLS(y[2:], np.c_[y[1:-1], y[:-2]]).fit()
    assert_allclose(fit.model.transition[0], judge.params, atol=0.01)
    assert_allclose(values(fit.stderr)[:2], judge.bse, rtol=0.15)


def test_a_loading_on_a_random_walk_is_the_deviation_of_a_level_in_every_estimator():
    data = {name: walk(60, seed, level=0.2) for name, seed in (("a", 4), ("b", 5))}
    judges = [sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True) for y in data.values()]
    fits = offline.fit_many(LOADING, data, workers=1, starts=3)
    for fit, judge in zip(fits.values(), judges, strict=True):
        assert_allclose(values(fit.params)[::-1] ** 2, judge.fit(disp=0).params, rtol=0.01)
    pooled, levels = offline.fit_pooled(LOADING, data, starts=3), offline.fit_pooled(sf.local_level(), data)
    assert_allclose(values(pooled.params)[::-1] ** 2, values(levels.params), rtol=1e-3)
    assert_allclose(
        values(pooled.tvalues)[::-1] / 2,
        values(levels.tvalues) * np.sign(values(pooled.params))[::-1],
        rtol=1e-2,
    )


def test_a_loading_and_the_size_of_its_shocks_cannot_both_be_determined():
    fit = offline.fit(sf.Model(design=nan, transition=1, state_cov=nan, obs_cov=nan), walk(80, 0), starts=2)
    assert "do not determine: design[0,0], state_cov[0,0]" in fit.warnings[0]
