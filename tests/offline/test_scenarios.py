import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offline
import streamfilter as sf
from tests.offline.estimation.series import nile

COUNT = 20_000
NILE = sf.local_level().with_params([15099, 1469.1])
RANDOM = np.random.default_rng(0)
CASES = {
    "learning and fixed regressors": sf.structural(4, exog=1, fixed_exog=1).with_params([1, 0.3, 0, 0.1, 2]),
    "correlated values": sf.local_level(2).with_params([1, 0.9, 2, 0.5, 0.5, 0.5]),
    "regimes": sf.Regimes([(0, NILE), (22, sf.local_level().with_params([1, 9000]))]),
    "varying": sf.Model(
        design=RANDOM.normal(size=(25, 1, 1)), transition=0.8, state_cov=1, obs_cov=0, state_intercept=3
    ),
}


def assert_follows(paths, forecast):
    """Within five standard errors of the exact mean and covariance."""
    assert (abs(paths.mean(axis=0) - forecast.mean) < 5 * forecast.std / COUNT**0.5).all()
    errors = paths - forecast.mean
    scale = forecast.std[:, :, None] * forecast.std[:, None, :]
    assert_allclose(
        np.einsum("sti,stj->tij", errors, errors) / COUNT / scale,
        forecast.cov / scale,
        atol=5 * (2 / COUNT) ** 0.5,
    )


@pytest.mark.parametrize("name", CASES)
def test_scenarios_have_the_distribution_of_the_forecast(name):
    model, random = CASES[name], np.random.default_rng(1)
    exog = random.normal(size=(25, model.exog_dim))
    state = sf.update(model, random.normal(size=(20, model.obs_dim)), exog=exog[:20]).state
    paths = offline.simulate(model, state, 5, COUNT, exog[20:], seed=1)
    assert paths.shape == (COUNT, 5, model.obs_dim)
    assert_follows(paths, sf.forecast(model, state, 5, exog[20:]))


def test_without_a_state_paths_begin_at_the_start_of_the_model():
    start = {"mean": [5], "cov": [[2]], "at": "first"}
    model = sf.Model(design=1, transition=0.5, state_cov=1, obs_cov=1, initial=start)
    assert_follows(offline.simulate(model, None, 3, COUNT, seed=0), sf.forecast(model, None, 3))


def test_steps_of_one_path_are_correlated():
    paths = offline.simulate(NILE, sf.State(0, 4000), 3, COUNT, seed=0)[:, :, 0]
    steps = np.arange(1, 4)
    exact = 4000 + 1469.1 * np.minimum.outer(steps, steps) + 15099 * np.eye(3)
    assert_allclose(np.cov(paths.T), exact, atol=5 * exact.max() * (2 / COUNT) ** 0.5)


def test_a_seed_repeats():
    first, again, other = (offline.simulate(NILE, sf.State(0, 1), 2, 3, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


def test_quantiles_approach_the_interval_and_come_dated():
    state = sf.update(NILE, pd.Series(nile(), pd.period_range("1871", periods=100, freq="Y"))).state
    paths = offline.simulate(NILE, state, 2, COUNT, seed=0)
    assert_allclose(
        offline.scenario_quantiles(paths, [0.05, 0.95]), sf.forecast(NILE, state, 2).interval(0.9), atol=11
    )
    table = offline.scenario_table(paths, state)
    assert list(table.columns) == ["mean", "q0.05", "q0.5", "q0.95"]
    assert table.index.astype(str).tolist() == ["1971", "1972"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((NILE, None, 2, 5), "still diffuse"),
        ((sf.local_level(), sf.State(0, 1), 2, 5), "unknown parameters"),
        ((NILE, sf.State(0, 1), 2, 0), "scenarios"),
        ((NILE, sf.State(0, 1), 2, 5, None, -1), "seed"),
        ((sf.local_level(fixed_exog=1).with_params([1, 1, 1]), sf.State(0, 1), 2, 5), "pass exog"),
    ],
)
def test_a_wrong_call_is_explained(arguments, message):
    with pytest.raises(sf.InputError, match=message):
        offline.simulate(*arguments)
