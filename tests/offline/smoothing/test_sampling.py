import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offline
import streamfilter as sf
from tests.offline.smoothing.judges import dense_posterior, frbny, frbny_regimes
from tests.support.gaussian import random_case

pytestmark = pytest.mark.parametrize("method", ["durbin_koopman", "carter_kohn"])
#: Standard errors that no entry of some 100,000 should pass by chance.
SIGMAS = 5.5


def assert_moments(draws, mean, variances, slack=1e-9):
    count = len(draws)
    assert (abs(draws.mean(axis=0) - mean) <= SIGMAS * np.sqrt(variances / count) + slack).all()
    squares = ((draws - mean) ** 2).mean(axis=0)
    assert (abs(squares - variances) <= SIGMAS * variances * np.sqrt(2 / count) + slack).all()


def assert_matches_smoother(model, y, draws, method, state=None, slack=1e-9):
    smoothed = offline.smooth(model, y, state)
    drawn = offline.sample_states(model, y, draws, state, method, seed=1)
    assert_moments(drawn.states, smoothed.mean, smoothed.std**2, slack)
    assert_moments(drawn.shocks, smoothed.shocks, abs(np.einsum("tii->ti", smoothed.shock_cov)), slack)


def test_whole_paths_have_the_dense_joint_distribution(method):
    for seed in range(30):
        case, count = random_case(seed, n=10), 4000
        mean, cov = dense_posterior(case)
        drawn = offline.sample_states(case.model, case.y, count, method=method, seed=seed, exog=case.exog)
        errors = (np.concatenate([drawn.states, drawn.shocks], axis=2) - mean).reshape(count, -1)
        cov = cov.reshape(mean.size, -1)
        assert_moments(errors, 0, cov.diagonal())
        spread = np.sqrt((np.outer(cov.diagonal(), cov.diagonal()) + cov**2) / count)
        assert (abs(errors.T @ errors / count - cov) <= SIGMAS * spread + 1e-9).all()


def test_each_path_follows_from_its_shocks_and_fits_noiseless_data(method):
    model = sf.structural(4).with_params([0.0, 0.1, 0.01, 0.05])
    y = np.random.default_rng(0).normal(size=30).cumsum()
    y[[0, 7, 8]] = np.nan
    drawn = offline.sample_states(model, y, 20, method=method, seed=0)
    moved = drawn.states[:, :-1] @ model.transition.T + drawn.shocks[:, 1:] @ model.selection.T
    assert_allclose(drawn.states[:, 1:], moved, atol=1e-9)
    assert np.nanmax(abs(drawn.states @ model.design[0] - y)) < 1e-9


def test_draws_go_on_from_a_state_that_is_still_diffuse(method):
    model = sf.structural(4).with_params([0.5, 0.1, 0.01, 0.05])
    y = np.random.default_rng(0).normal(size=12).cumsum()
    assert_matches_smoother(model, y[3:], 4000, method, sf.update(model, y[:3]).state)


def test_an_explosive_model_is_drawn_without_overflow(method):
    model = sf.Model(design=1, transition=3, state_cov=1, obs_cov=1)
    assert_matches_smoother(model, np.zeros(800), 1000, method)


def test_frbny_draws_match_the_smoother_with_intercepts_and_gaps(method, reference):
    model, y, _ = frbny(reference)
    spec = {
        name: getattr(model, name) for name in ("design", "transition", "selection", "state_cov", "obs_cov")
    }
    shifted = sf.Model(**spec, obs_intercept=model.obs_intercept, state_intercept=np.linspace(-0.2, 0.3, 8))
    y[50:60], y[100:140, 1] = np.nan, np.nan
    assert_matches_smoother(shifted, y, 2000, method)


def test_frbny_without_drawing_gives_the_stored_means(method, reference):
    model, y, expected = frbny(reference)
    drawn = offline.sample_states(model, y, 2, method=method, presample=4, draw=False)
    assert_allclose(drawn.states[1], expected["published"]["smoothed"][4:], atol=1e-9)
    assert_allclose(drawn.shocks[0], expected["published"]["smoothed_shocks"][4:], atol=1e-9)


def test_frbny_regimes_draws_match_the_smoother(method, reference):
    model, y, _ = frbny_regimes(reference)
    assert_matches_smoother(model, y, 400, method, slack=1e-6)


def test_a_seed_fixes_the_draws(method):
    model, y = sf.local_level().with_params([1, 1]), pd.Series([1.0, 2.0, 0.0], [1990, 1991, 1992])
    first, again, other = (offline.sample_states(model, y, 3, method=method, seed=s) for s in (1, 1, 2))
    assert_array_equal(first.states, again.states)
    assert (first.states != other.states).all()
    assert_array_equal(first.to_frame("level").loc[1991], first.states[:, 1, 0])


def test_wrong_calls_name_their_cause(method):
    model = sf.linear_trend().with_params([1, 1, 1])
    with pytest.raises(sf.InputError, match="do not determine slope"):
        offline.sample_states(model, [1.0], 2, method=method)
    with pytest.raises(sf.InputError, match="draws"):
        offline.sample_states(model, [1.0, 2.0], 0, method=method)
    with pytest.raises(sf.InputError, match="seed"):
        offline.sample_states(model, [1.0, 2.0], 1, method=method, seed="x")
    with pytest.raises(sf.InputError, match="carter_kohn"):
        offline.sample_states(model, [1.0, 2.0], 1, method=method[:3])
