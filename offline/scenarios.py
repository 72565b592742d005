"""Monte Carlo paths of future observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from streamfilter.errors import InputError, NumericalError
from streamfilter.kalman.data import on_local_dates, read_data
from streamfilter.kalman.forecasting import forecast
from streamfilter.kalman.inputs import discrete_system, refuse_infinities, starting_state
from streamfilter.kernels.layout import PRIMED, RESOLVED, STATE, SYSTEM, UNRESOLVED, Array
from streamfilter.model.arrays import numbers, random_generator, whole_number
from streamfilter.model.labels import frame_by_value
from streamfilter.model.model import Model
from streamfilter.model.state import State
from streamfilter.model.system import steer_mean

DEFAULT_PROBABILITIES = (0.05, 0.5, 0.95)


def _root(cov: Array) -> Array:
    """F with F'F = cov, and a row per direction that has variance. Scaling first keeps small ones exact."""
    deviations = np.sqrt(np.maximum(cov.diagonal(), 0))
    used = np.flatnonzero(deviations)
    roots, vectors = np.linalg.eigh(cov[np.ix_(used, used)] / deviations[used] / deviations[used, None])
    # The symmetric root is unique, so a seed gives the same paths with any LAPACK.
    symmetric = vectors * np.sqrt(np.where(roots > 1e-14 * len(used), roots, 0.0)) @ vectors.T
    factor = np.zeros((len(used), len(cov)))
    factor[:, used] = symmetric * deviations[used]
    return factor


def _state_root(state: State) -> Array:
    """As `_root` of the state's covariance, whose small directions only the state's own factor may hold."""
    root = _root(state.cov)
    if np.linalg.matrix_rank(root / np.maximum(np.linalg.norm(root, axis=0), 1e-300), 1e-5) == len(root):
        return root
    vector, dims = state.vector("square_root"), (state.dim, 0, 0)
    if not (resolved := int(vector[RESOLVED])) and state.factor is None:
        return root
    U, A, L = (STATE.view(vector, name, dims) for name in "PAL")
    loadings = solve_triangular(L[:resolved, :resolved], A[:resolved], "T", lower=True, unit_diagonal=True)
    return np.vstack([U, np.sqrt(L.diagonal()[:resolved, None]) * loadings])


def _unbounded(model: Model, state: State, exog: Array) -> Array:
    """(steps, p): which values depend on a state that is still diffuse. Some must not."""
    if not state.vector()[[RESOLVED, UNRESOLVED]].any():
        return np.zeros((len(exog), model.obs_dim), bool)
    unbounded: Array = np.isinf(forecast(model, state, len(exog), exog).var)
    if unbounded.size and unbounded.all():
        raise InputError(
            "the state is still diffuse, so scenarios would have infinite variance; "
            "filter more data first, or give a start with a finite covariance"
        )
    return unbounded


def simulate(
    model: Model,
    state: State | None,
    steps: int,
    scenarios: int,
    exog: Any = None,
    seed: Any = None,
    *,
    control: Any = None,
) -> Array:
    """Draw future paths of y, with the uncertainty of the state but not of the parameters.

    Args:
        scenarios: How many paths.
        seed: A whole number or a NumPy `Generator`; by default the paths differ each time.

    `model`, `state`, `steps`, `exog` and `control` are as in `streamfilter.forecast`.

    Returns:
        (scenarios, steps, p), with NaN where the forecast's variance is infinite.

    Raises:
        InputError: As in `forecast`, or every value depends on a state that is still diffuse.
        NumericalError: The paths overflowed.

    Example:
        >>> model = sf.local_level().with_params({"obs_var": 2.0, "level_var": 1.0})
        >>> paths = offline.simulate(model, sf.State(10.0, 1.0), 3, scenarios=10_000, seed=0)
        >>> paths.var(axis=0)[:, 0].round()  # 1 + 1 a period + 2
        array([4., 5., 6.])
    """
    discrete_system(model)
    steps, scenarios = whole_number(steps, "steps", 0), whole_number(scenarios, "scenarios", 1)
    state = starting_state(model, state, steps)
    model = on_local_dates(model, state.labels, state.period, steps, state.period)
    system = model.system
    unseen = np.full((steps, system.dims[1]), np.nan)
    future = read_data(model, unseen, exog, control, state.period, state.labels, ahead=True).exog
    refuse_infinities(exog=future)
    unbounded = _unbounded(model, state, future)
    random = random_generator(seed)

    def noise(root: Array) -> Array:
        return np.asarray(random.standard_normal((scenarios, len(root))) @ root)

    paths = np.empty((scenarios, steps, system.dims[1]))
    x, at_first, current = state.mean + noise(_state_root(state)), bool(state.vector()[PRIMED]), -1
    with np.errstate(over="ignore", invalid="ignore"):
        for t, index in enumerate(system.row_indices(state.period, steps)):
            if index != current:
                c, T, W, d, Z, H, B, G = (
                    SYSTEM.view(system.rows[index], name, system.dims) for name in "cTWdZHBG"
                )
                shocks, errors, Z, current = _root(W), _root(H), Z.copy(), index
            if t > 0 or not at_first:
                x = c + x @ T.T + noise(shocks)
            if model.control_dim:
                x = x + steer_mean(system.rows[index], future[t], at_first and t == 0, system.dims)
            for j, i in np.argwhere(G >= 0):
                Z[i, int(G[j, i])] = future[t, j]
            paths[:, t] = d + future[t] @ B + x @ Z.T + noise(errors)
    if not np.isfinite(x).all():
        raise NumericalError(f"the scenarios overflowed within {steps} steps; the transition is explosive")
    paths[:, unbounded] = np.nan
    return paths


def _probabilities(probabilities: Any) -> Array:
    levels = np.atleast_1d(numbers(probabilities, "probabilities"))
    if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError("probabilities must lie between 0 and 1, such as (0.05, 0.5, 0.95)")
    return levels


def scenario_quantiles(paths: Any, probabilities: Sequence[float] = DEFAULT_PROBABILITIES) -> Array:
    """(len(probabilities), steps, p) quantiles of `paths` (scenarios, steps, p), over the scenarios."""
    array = numbers(paths, "paths")
    if array.ndim != 3 or len(array) == 0:
        raise InputError(f"paths has shape {array.shape}; it needs (scenarios, steps, p), as simulate gives")
    quantiles: Array = np.quantile(array, _probabilities(probabilities), axis=0)
    return quantiles


def scenario_table(
    paths: Any, state: State | None = None, probabilities: Sequence[float] = DEFAULT_PROBABILITIES
) -> Any:
    """A pandas table of each step's mean and quantiles of `paths` at `probabilities`.

    Its index continues that of the data that led to `state`.
    """
    quantiles = scenario_quantiles(paths, probabilities)
    parts = {"mean": np.mean(paths, axis=0)}
    parts |= {
        f"q{level:g}": part for level, part in zip(_probabilities(probabilities), quantiles, strict=True)
    }
    labels, first = (None, 0) if state is None else (state.labels, state.period)
    return frame_by_value(labels, first, parts)
