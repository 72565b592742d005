"""The models and the seeded data that both sides of a benchmark get."""

import numpy as np
from numpy.typing import NDArray

import streamfilter as sf

Floats = NDArray[np.float64]

VARIANCES = {"obs_var": 1.0, "level_var": 0.1, "slope_var": 0.001, "season_var": 0.01}

# The linear trend as matrices. Most peers have no diffuse start, so all begin from a wide known one.
TRANSITION = np.array([[1.0, 1.0], [0.0, 1.0]])
DESIGN = np.array([[1.0, 0.0]])
STATE_COV = np.diag([VARIANCES["level_var"], VARIANCES["slope_var"]])
OBS_COV = np.array([[VARIANCES["obs_var"]]])
START_COV = 1e4 * np.eye(2)


def with_variances(model: sf.Model) -> sf.Model:
    return model.with_params({name: VARIANCES[name] for name in model.param_names})


def trend_model(obs_var: float = VARIANCES["obs_var"]) -> sf.Model:
    start = {"mean": np.zeros(2), "cov": START_COV}
    return sf.Model(design=DESIGN, transition=TRANSITION, state_cov=STATE_COV, obs_cov=obs_var, initial=start)


def readings(periods: int, series: int = 1, *, slope: bool = True, season: int = 0, seed: int = 0) -> Floats:
    """(periods, series) drawn from a structural model with these variances. The season is fixed."""
    random = np.random.default_rng(seed)

    def shocks(name: str) -> Floats:
        return random.normal(0, VARIANCES[name] ** 0.5, (periods, series))

    drift = shocks("slope_var").cumsum(axis=0) if slope else 0
    y: Floats = 100 + (shocks("level_var") + drift).cumsum(axis=0) + shocks("obs_var")
    if season:
        y += 5 * np.sin(2 * np.pi * np.arange(periods) / season)[:, None]
    return y


def series_keys(count: int) -> list[bytes]:
    return [b"sensor-%07d" % number for number in range(count)]
