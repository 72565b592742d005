"""Whatever the family, the units and the offset, a fit is as likely as the parameters that made the data."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from numpy import nan

import offline
import streamfilter as sf

PERIODS = 120


class Case(NamedTuple):
    """Each parameter takes its share of an offset, from `shifts`, and then its power of the scale."""

    model: sf.Model
    truth: list
    powers: list | int = 2
    shifts: list | int = 0


def custom(**matrices):
    return sf.Model(**{"design": 1, "transition": 1, "state_cov": nan, "obs_cov": nan} | matrices)


def level_from(params):
    return sf.local_level().with_params(np.square(params))


CASES = {
    "level": Case(sf.local_level(), [1, 0.3]),
    "trend": Case(sf.linear_trend(), [1, 0.3, 0.01]),
    "damped trend": Case(sf.linear_trend(damped=True), [1, 0.1, 0.2, 0.8], [2, 2, 2, 0]),
    "season": Case(sf.structural(7), [1, 0.2, 0.001, 0.05]),
    "slow season": Case(sf.structural(52.18, harmonics=3, trend="level"), [1, 0.1, 0.001]),
    "cycle": Case(sf.structural(trend="level", cycle="damped"), [0.5, 0.05, 0.5, 0.7, 0.9], [2, 2, 2, 0, 0]),
    "arma": Case(sf.structural(trend="level", arma=(1, 1)), [0.3, 0.05, 1, 0.6, 0.3], [2, 2, 2, 0, 0]),
    "two levels": Case(sf.local_level(2), [1, 0, 1, 1, 0.7, 1]),
    "three levels": Case(sf.local_level(3), [1, 0.3, 0, 1, -0.3, 2, 1, 0.7, 0.7, 1, 0.7, 1]),
    "two trends": Case(sf.linear_trend(2), [1, 0.5, 2, 0.5, -0.2, 0.3, 0.01, 0.008, 0.01]),
    "learnt regressor": Case(sf.local_level(exog=1), [1, 0.3]),
    "fixed regressors": Case(sf.local_level(fixed_exog=2), [1, 0.3, 2, -3], [2, 2, 1, 1]),
    "continuous": Case(sf.linear_trend(continuous=True), [1, 0.3, 0.01]),
    "regimes": Case(sf.Regimes([(0, sf.local_level()), (60, sf.local_level())]), [1, 0.1, 9, 1]),
    "matlab": Case(sf.ssm(1, nan, 1, nan), [0.5, 1], 1),
    "function": Case(sf.from_function(level_from, [1.0, 1.0]), [1, 0.5], 1),
    "initial mean": Case(custom(initial={"mean": nan, "cov": 0}), [1, 1, 0], [2, 2, 1], [0, 0, 1]),
    "initial mean and drift": Case(
        custom(state_intercept=nan, initial={"mean": nan, "cov": 0}),
        [1, 1, 20, 0],
        [2, 2, 1, 1],
        [0, 0, 0, 1],
    ),
    "intercept": Case(
        custom(transition=nan, obs_intercept=nan), [0.8, 1, 0.5, 0], [0, 2, 2, 1], [0, 0, 0, 1]
    ),
    "state intercept": Case(
        custom(transition=nan, state_intercept=nan), [0.8, 1, 0.5, 0], [0, 2, 2, 1], [0, 0, 0, 0.2]
    ),
    "intercept and regressor": Case(
        custom(transition=0.5, obs_intercept=nan, exog_coef=[nan]), [1, 1, 0, 3], [2, 2, 1, 1], [0, 0, 1, 0]
    ),
    "one factor": Case(
        custom(
            design=[[nan]] * 2,
            transition=0.8,
            state_cov=1,
            obs_cov=np.diag([nan] * 2),
            obs_intercept=[nan] * 2,
        ),
        [1, -2, 0.5, 1, 0, 0],
        [1, 1, 2, 2, 1, 1],
        [0, 0, 0, 0, 1, 1],
    ),
}
UNITS = [(1, 0), (1e-6, 1e3), (1e6, 1e6), (1, 1e9), (1e-3, 30)]


def drawn(model, exog, random):
    """By the model's equations, from a state of zero."""
    system, x, y = model.system, np.zeros(model.state_dim), []
    for t, i in enumerate(system.row_indices(0, PERIODS)):
        c, T, W, d, Z, H, B = (system.part(name)[i] for name in "cTWdZHB")
        x = c + T @ x + random.multivariate_normal(np.zeros(len(W)), W)
        y.append(d + Z @ x + exog[t] @ B + random.multivariate_normal(np.zeros(len(H)), H))
    return np.array(y)


def check(name, scale, offset, seed):
    case, random = CASES[name], np.random.default_rng(seed)
    times = np.cumsum(random.exponential(size=PERIODS)) if case.model.continuous else None
    exog = random.normal(10, 1, (PERIODS, case.model.exog_dim))

    def at(values):
        model = case.model.with_params(values)
        return model if times is None else model.observed_at(times)

    y = (drawn(at(case.truth), exog, random) + offset) * scale
    y[1:][random.random(y[1:].shape) < 0.05] = nan
    truth = (case.truth + offset * np.array(case.shifts)) * float(scale) ** np.array(case.powers)
    exog = exog if exog.size else None
    fit = offline.fit(case.model, y, exog, times=times)
    assert fit.loglik == pytest.approx(sf.loglik(at(list(fit.params.values())), y, exog=exog), abs=1e-6)
    assert fit.loglik >= sf.loglik(at(truth), y, exog=exog)


@pytest.mark.parametrize(("name", "units"), list(zip(CASES, itertools.cycle(UNITS[1:4]))))
def test_each_family(name, units):
    check(name, *units, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_family_in_all_units(name):
    for seed, units in enumerate(UNITS * 2, start=1):
        check(name, *units, seed)
