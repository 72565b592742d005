"""Every route through the prediction, whatever the pattern of zeros in T."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamfilter as sf
from tests.support.gaussian import random_covariance


@pytest.mark.parametrize("seed", range(60))
def test_any_pattern_predicts_as_matrix_products_do(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(4, 20)
    T = rng.normal(size=(m, m)) * (rng.random((m, m)) < rng.choice([0.05, 0.2, 1])) / m
    lags = np.flatnonzero(rng.random(m - 1) < rng.choice([0, 0.5, 0.9])) + 1
    T[lags] = np.eye(m)[lags - 1]
    W, mean, cov = random_covariance(rng, m), rng.normal(size=m), random_covariance(rng, m)
    model = sf.Model(design=np.ones(m), transition=T, state_cov=W, obs_cov=1)
    gap = int(rng.choice([1, 40]))
    state = sf.update(model, [], sf.State(mean, cov), gap=gap).state
    for _ in range(gap):
        mean, cov = T @ mean, T @ cov @ T.T + W
    assert_allclose(state.mean, mean, atol=1e-12)
    assert_allclose(state.cov, cov, atol=1e-11)
    assert_array_equal(state.cov, state.cov.T)
