"""A spread of models through filter, loglik, update, forecast, smooth and fit."""

from typing import Any, NamedTuple

import numpy as np

import offline
import streamfilter as sf
from tests.release.support import plain, series

nan = np.nan
PERIODS, STEPS = 40, 3
ROWS = [20, 21, 30, 39]  # all past the diffuse start; 21 is missing

Y = np.array(series(PERIODS, 1, season=(3, -1, 0, -2)))
Y[21] = nan
PAIR = np.column_stack([Y, series(PERIODS, 2)])
PAIR[30, 1] = nan
X = np.round(np.column_stack([np.sin(np.arange(43) * 0.9), np.arange(43) % 3]), 3)
TIMES = np.cumsum(np.resize([0.5, 1.25, 3.0, 0.25, 1.0], PERIODS + STEPS))

LEVEL = sf.local_level().with_params([1.0, 0.5])
TREND = {"obs_var": 1.0, "level_var": 0.5, "slope_var": 0.01}
SEASONAL = sf.structural(4).with_params(TREND | {"season_var": 0.05})
MATRICES = {
    "design": [[1.0, 0.5], [0.2, 1.0]],
    "transition": [[0.8, 0.1], [-0.2, 0.6]],
    "selection": [[1.0], [0.4]],
    "state_cov": 2.0,
    "obs_cov": [[1.0, 0.3], [0.3, 2.0]],
    "obs_intercept": [50.0, 52.0],
    "state_intercept": [0.1, -0.1],
}
CUSTOM = sf.Model(**MATRICES)


class Case(NamedTuple):
    model: Any
    y: Any = Y
    exog: Any = None
    method: str = "standard"


def _level_and(params, **components):
    return sf.structural(trend="level", **components).with_params({"obs_var": 1.0, "level_var": 0.5} | params)


CASES = {
    "level": Case(LEVEL),
    "trend": Case(sf.linear_trend().with_params(TREND)),
    "damped": Case(sf.structural(trend="damped").with_params(TREND | {"slope_damping": 0.9})),
    "season": Case(SEASONAL),
    "two-seasons": Case(_level_and({"season_4_var": 0.05, "season_6.5_var": 0.02}, season=[4, 6.5])),
    "cycle": Case(_level_and({"cycle_var": 0.2, "cycle_frequency": 1.5}, cycle=True)),
    "damped-cycle": Case(
        _level_and({"cycle_var": 0.2, "cycle_frequency": 1.5, "cycle_damping": 0.9}, cycle="damped")
    ),
    "arma": Case(_level_and({"arma_var": 1.0, "ar1": 0.5, "ar2": -0.3, "ma1": 0.4}, arma=(2, 1))),
    "regressors": Case(
        _level_and({"exog0_var": 0.01, "exog_coef[0]": 0.7}, exog=1, exog_drift=True, fixed_exog=1), exog=X
    ),
    "matrices": Case(CUSTOM, PAIR),
    "given-start": Case(sf.Model(**MATRICES, initial={"mean": [1.0, 2.0], "cov": 3 * np.eye(2)}), PAIR),
    "time-varying": Case(
        sf.Model(design=1 + 0.02 * X[:, :1, None], transition=1.0, state_cov=0.5, obs_cov=1.0)
    ),
    "ssm": Case(sf.ssm([[0.6, 0.3], [0, 0]], [1, 1], [1, 0], 0.8, beta=[1.0, -0.5]), Y - 52, X),
    "regimes": Case(sf.Regimes([(0, LEVEL), (25, LEVEL.with_params({"level_var": 5.0}))])),
    "continuous": Case(sf.linear_trend(continuous=True).with_params(TREND).observed_at(TIMES)),
    "drift": Case(sf.Model(design=1, drift=-0.3, state_cov=2, obs_cov=1).observed_at(TIMES), Y - 52),
    "multivariate": Case(
        sf.local_level(dim=2).with_params({"obs_var": np.eye(2), "level_var": [[1, 0.6], [0.6, 1]]}), PAIR
    ),
    "square-root": Case(SEASONAL, method="square_root"),
    "univariate": Case(CUSTOM, PAIR, method="univariate"),
    "chandrasekhar": Case(CUSTOM, PAIR, method="chandrasekhar"),
}


def _variances(covariances):
    return np.diagonal(covariances, axis1=-2, axis2=-1)


def _smoothed(model, y, exog, method):
    smoothed = offline.smooth(model, y, exog=exog, method=method)
    rows = [0, 21, 30]
    return {
        "mean": smoothed.mean[rows],
        "std": smoothed.std[rows],
        "shocks": smoothed.shocks[21],
        "signal": [part[rows] for part in smoothed.signal],
        "filled": [part[rows] for part in smoothed.filled],
        "components": {name: [band.mean[30], band.std[30]] for name, band in smoothed.components.items()},
    }


def outputs(name):
    model, y, exog, method = CASES[name]
    past, future = (None, None) if exog is None else (exog[:PERIODS], exog[PERIODS:])
    result = sf.filter(model, y, exog=past, method=method)
    head = sf.update(model, y[:25], exog=None if exog is None else past[:25], method=method)
    tail = sf.update(model, y[25:], head.state, exog=None if exog is None else past[25:], method=method)
    forecast = sf.forecast(model, result.state, STEPS, exog=future)
    return plain(
        {
            "state_names": model.state_names,
            "loglik": sf.loglik(model, y, exog=past, method=method),
            "filter": {
                "loglik": result.loglik[ROWS],
                "diffuse_periods": result.diffuse_periods,
                "predicted": [result.predicted.mean[30], _variances(result.predicted.cov[30])],
                "filtered": [result.filtered.mean[ROWS], _variances(result.filtered.cov[ROWS])],
                "expected": result.expected[ROWS],
                "innovations": result.innovations[ROWS],
                "innovation_cov": result.innovation_cov[39],
                "standardized": result.standardized[ROWS],
            },
            "update": {"mean": tail.state.mean, "cov": tail.state.cov, "loglik": tail.loglik.sum()},
            "forecast": {"mean": forecast.mean, "cov": forecast.cov, "interval": forecast.interval(0.9)},
            "koopman": _smoothed(model, y, past, "koopman"),
            "hamilton": _smoothed(model, y, past, "hamilton"),
        }
    )


def _tied(params):
    noise = np.exp(params["log_noise"])
    return sf.local_level().with_params([noise / 10, noise / 20])


LONG = np.array(series(150, 4, slope=0))
_OTHER = np.array(series(150, 5, slope=0))
_WAVE = np.sin(np.arange(150) * 0.9)
_SEASONAL = series(150, 6, season=(3, -1, 0, -2))
FITS = {
    "level": lambda: offline.fit(sf.local_level(), LONG),
    "season": lambda: offline.fit(sf.structural(4), _SEASONAL, fixed={"slope_var": 0, "season_var": 0.01}),
    "regressor": lambda: offline.fit(
        sf.structural(trend="level", fixed_exog=1), LONG + 2 * _WAVE, exog=_WAVE
    ),
    "matrices": lambda: offline.fit(
        sf.Model(design=1, transition=nan, state_cov=nan, obs_cov=nan), LONG - LONG.mean()
    ),
    "ssm": lambda: offline.fit(sf.ssm(nan, nan, 1, nan), LONG - LONG.mean()),
    "continuous": lambda: offline.fit(
        sf.local_level(continuous=True), LONG, times=np.cumsum(np.resize([0.5, 1.5, 1.0], 150))
    ),
    "multivariate": lambda: offline.fit(sf.local_level(dim=2), np.column_stack([LONG, LONG + _OTHER])),
    "function": lambda: offline.fit(sf.from_function(_tied, start={"log_noise": 0.0}), LONG),
    "pooled": lambda: offline.fit_pooled(sf.local_level(), {"a": LONG, "b": _OTHER}, workers=1),
    "many": lambda: offline.fit_many(sf.local_level(), {"a": LONG, "b": _OTHER}, workers=1)["b"],
}


def estimates(name):
    fit = FITS[name]()
    return plain(
        {
            "maximum": {key: getattr(fit, key) for key in ("converged", "nobs", "loglik", "aic", "bic")},
            "estimates": {"params": fit.params, "stderr": fit.stderr},
        }
    )
