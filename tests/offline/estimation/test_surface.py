"""The search's short cuts to the likelihood give what the filter gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamfilter as sf
from offline.estimation.series import Sample, Series
from offline.estimation.surface import Surface
from tests.offline.estimation.series import trend


def assert_as_the_filter(model, points, y, exog=None):
    def loglik(point):
        try:
            return sf.loglik(model.with_params(point), y, exog=exog)
        except sf.InputError:
            return -np.inf

    points = np.array(points, dtype=float)
    surface = Surface(model, [Sample(model, Series(y, exog))], "standard")
    assert_allclose(surface.totals(points)[:, 0], list(map(loglik, points)), rtol=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        sf.linear_trend(damped=True, fixed_exog=1),
        sf.structural(12, harmonics=6, trend="level", arma=(1, 0), exog=1),
        sf.structural([6, 20.5], harmonics=[3, 2], trend="damped", cycle=True),
        sf.structural(4, cycle="damped", arma=(2, 2)).with_params({"ar2": -0.3, "cycle_var": 0.5}),
        sf.structural(trend="level", cycle="damped").with_params({"cycle_damping": 1.0}),
    ],
)
def test_unknown_dynamics_are_built_for_many_points_at_once(model):
    random = np.random.default_rng(0)
    y, exog = trend(120, 0), random.normal(size=(120, model.exog_dim))
    y[random.random(120) < 0.1] = np.nan
    assert_as_the_filter(model, random.uniform(0.05, 0.95, (11, len(model.parameters))), y, exog)


def test_unit_roots_and_invalid_points_may_stand_among_the_others():
    model = sf.structural(trend="none", cycle="damped", arma=(1, 0))
    usual = dict(zip(model.param_names, [1, 0.5, 0.7, 0.9, 0.2, 0.5], strict=True))
    changes = [{}, {"cycle_damping": 1}, {"ar1": -1}, {"cycle_var": -1}, {"cycle_damping": 0}, {"ar1": 1.02}]
    assert_as_the_filter(model, [list((usual | each).values()) for each in changes], trend(60, 1))


def test_a_point_has_the_same_bits_whatever_stands_beside_it():
    """Alone its states move in pairs; beside a shock that joins the pairs they do not."""
    transition = np.array([[0.6, 0.5, 0], [-0.3, 0.7, 0], [0, 0, 0.9]])
    shocks = [[1, 0.2, 0], [0.2, 1, np.nan], [0, np.nan, 1]]
    model = sf.Model(
        design=[[1, 0.3, 1]], transition=transition, state_cov=shocks, obs_cov=1, state_intercept=[1, 2, 3]
    )
    surface = Surface(model, [Sample(model, Series(trend(90, 3)))], "standard")
    assert (
        surface.totals(np.array([[0.0]]))[0].tolist() == surface.totals(np.array([[0.0], [0.4]]))[0].tolist()
    )


@pytest.mark.parametrize("vague", [False, True])
def test_a_factor_is_given_up_only_where_the_likelihood_does_not_need_it(vague):
    """A quarter wave with next to no shock takes the square-root form, as a vague start does."""
    model = sf.structural(12, harmonics=3)
    y = trend(200, 2) + 3 * np.cos(np.pi / 2 * np.arange(200))
    points = np.array([[1, 0.2, 0.01, size] for size in (1e-3, 1e-9, 1e-14, 0)])
    state = sf.State(np.zeros(8), 1e12 * np.eye(8)) if vague else None
    surface = Surface(model, [Sample(model, Series(y, state=state))], "standard")
    expected = [sf.loglik(model.with_params(point), y, state=state) for point in points]
    assert_allclose(surface.totals(points)[:, 0], expected, rtol=1e-11)


def test_a_factor_is_kept_for_large_regressors_that_are_nearly_equal():
    random = np.random.default_rng(0)
    x = 1e7 * (1 + random.random(200))
    exog = np.column_stack([x, x + random.normal(size=200)])
    y, state = exog @ [1, -1] + random.normal(size=200), sf.State(np.zeros(3), np.eye(3))
    model, point = sf.local_level(exog=2), np.array([1, 0.1])
    surface = Surface(model, [Sample(model, Series(y, exog, state=state), presample=10)], "standard")
    expected = sf.loglik(model.with_params(point), y, state=state, exog=exog, presample=10)
    assert_allclose(surface.totals(point[None])[0, 0], expected, rtol=1e-11)
