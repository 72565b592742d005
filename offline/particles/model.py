"""The models that the particle filter takes: a user's functions, or a linear model seen the same way."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from offline.smoothing.algebra import root
from offline.smoothing.problem import SmoothingProblem
from streamfilter.errors import InputError
from streamfilter.kalman.data import read_values
from streamfilter.kalman.inputs import refuse_infinities
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import checked_covariance, numbers
from streamfilter.model.labels import Labels
from streamfilter.model.model import Model
from streamfilter.model.state import State


class Distribution(Protocol):
    """What a frozen SciPy distribution offers. `logpdf` gives a number per row, or one per entry."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Any: ...

    def logpdf(self, x: Array) -> Any: ...


class Independent:
    """Several distributions side by side."""

    def __init__(self, parts: list[Distribution]) -> None:
        self.parts = parts

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return np.column_stack([part.rvs(size=size, random_state=random_state) for part in self.parts])

    def logpdf(self, x: Array) -> Array:
        if x.shape[1] != len(self.parts):
            raise InputError("in a list of shocks, each distribution must be of one number")
        return np.column_stack([log_density(part, x[:, i, None]) for i, part in enumerate(self.parts)])


class StandardNormal:
    def __init__(self, dim: int) -> None:
        self._dim = dim

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return random_state.standard_normal((size, self._dim))

    def logpdf(self, x: Array) -> Array:
        halved: Array = (x * x) @ np.full(self._dim, -0.5)
        return halved


def draw(distribution: Any, count: int, generator: np.random.Generator) -> Array:
    """(count, size)."""
    return np.asarray(distribution.rvs(size=count, random_state=generator), float).reshape(count, -1)


def log_density(distribution: Distribution, x: Array) -> Array:
    """(count,), up to a constant."""
    values = np.asarray(distribution.logpdf(x), float).reshape(len(x), -1)
    total: Array = values[:, 0] if values.shape[1] == 1 else values.sum(axis=1)
    return total


def is_discrete(distribution: Distribution) -> bool:
    """Whether some of it has no density."""
    if isinstance(distribution, Independent):
        return any(map(is_discrete, distribution.parts))
    return not hasattr(distribution, "logpdf")


def _covariance(value: Any, name: str) -> Array:
    cov = np.atleast_2d(numbers(value, name))
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not cov.size or not np.isfinite(cov).all():
        raise InputError(f"{name} must be a variance or a square covariance matrix of finite numbers")
    return checked_covariance(cov, name)


class PeriodModel(NamedTuple):
    """One period's model. `errors` and `obs_cov` cover only the values that were seen.

    Tempering asks for `errors(summary(previous), shocks)`, y less the measurement, again and again, so
    `summary` does once whatever part of that does not depend on the shocks.
    """

    transition: Callable[[Array, Array], Array]
    summary: Callable[[Array], Array]
    errors: Callable[[Array, Array], Array]
    shocks: Distribution
    obs_cov: Array


@dataclass(frozen=True, eq=False)
class NonlinearModel:
    """x[t] = transition(x[t-1], shock) and y[t] = measurement(x[t]) + N(0, obs_cov), for N particles.

    Args:
        transition: From states (N, m) and shocks (N, r) to states (N, m), with no randomness of its own.
        measurement: From states (N, m) to (N, p).
        shocks: The (r, r) covariance of normal shocks; a distribution with `rvs` and, unless it is
            discrete, `logpdf`, such as SciPy's; or a list of independent ones.
        obs_cov: (p, p), positive definite, or one variance.
        initial: For the period before the first: a `State`, a distribution, or (any, m) rows to draw from.
        timed: Whether each function also takes the period, counted from 0, as its last argument.
        state_names: A name for each state; by default x0, x1, ...

    Raises:
        InputError: A function is not callable, or `shocks` or `obs_cov` is none of the above.
    """

    transition: Callable[..., Any]
    measurement: Callable[..., Any]
    _: KW_ONLY
    shocks: Any
    obs_cov: Any
    initial: Any
    timed: bool = False
    state_names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if not (callable(self.transition) and callable(self.measurement)):
            raise InputError("transition and measurement must be functions of a row per particle")
        object.__setattr__(self, "obs_cov", _covariance(self.obs_cov, "obs_cov"))
        _read_shocks(self.shocks)


def _read_shocks(shocks: Any) -> tuple[Distribution, Array | None]:
    """The distribution to draw from and, for normal shocks, the root that scales its draws."""
    listed = isinstance(shocks, list | tuple) and any(hasattr(part, "rvs") for part in shocks)
    if not (listed or hasattr(shocks, "rvs")):
        factor = root(_covariance(shocks, "shocks"))
        return StandardNormal(len(factor)), factor
    if listed and not all(hasattr(part, "rvs") for part in shocks):
        raise InputError("each entry in a list of shocks must be a distribution, with rvs and logpdf")
    return Independent(list(shocks)) if listed else shocks, None


def _rows(values: Any, shape: tuple[int, int], name: str) -> Array:
    array = np.asarray(values, float)
    if array.shape != shape and (array.shape, 1) != (shape[:1], shape[1]):
        raise InputError(f"{name} returned shape {array.shape}; it must return {shape}, a row per particle")
    return array.reshape(shape)


class NonlinearProblem:
    """A `NonlinearModel` and its data, from `first` on."""

    def __init__(
        self,
        model: NonlinearModel,
        y: Any,
        state: State | None,
        exog: Any,
        first: int,
        earlier: Labels | None,
    ) -> None:
        if exog is not None:
            raise InputError(
                "a NonlinearModel takes no exog or control; give it timed=True and look them up by period"
            )
        self.data = read_values(y, len(model.obs_cov), first, earlier)
        self.y, self.state_names = self.data.y, model.state_names
        refuse_infinities(y=self.y)
        self._model, self._first, self._initial = model, first, state or model.initial
        self._shocks, self._factor = _read_shocks(model.shocks)

    def start(self, count: int, generator: np.random.Generator) -> Array:
        initial = self._initial
        if isinstance(initial, State):
            if initial.diffuse:
                raise InputError("particles cannot be drawn from a diffuse state; give a finite covariance")
            normals = generator.standard_normal((count, initial.dim))
            drawn: Array = initial.mean + normals @ root(initial.cov).T
            return drawn
        if hasattr(initial, "rvs"):
            return draw(initial, count, generator)
        rows = np.atleast_2d(numbers(initial, "initial"))
        if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
            raise InputError("initial must be a State, a distribution, or finite rows of states to draw from")
        return rows if len(rows) == count else rows[generator.integers(len(rows), size=count)]

    def period(self, row: int) -> PeriodModel:
        model, factor, y = self._model, self._factor, self.y[row]
        seen = np.flatnonzero(~np.isnan(y))
        time = (self._first + row,) if model.timed else ()

        # The functions get copies, so that they may work in place.
        def transition(states: Array, shocks: Array) -> Array:
            moved = model.transition(
                states.copy(), shocks.copy() if factor is None else shocks @ factor.T, *time
            )
            return _rows(moved, (len(states), states.shape[1]), "transition")

        def errors(previous: Array, shocks: Array) -> Array:
            states = transition(previous, shocks)
            # A state that is not finite makes its errors NaN, whether it is measured or not.
            spoilt = states @ np.zeros((states.shape[1], len(seen)))
            measured = _rows(model.measurement(states, *time), (len(states), len(y)), "measurement")
            difference: Array = y[seen] - measured.take(seen, axis=1) + spoilt
            return difference

        return PeriodModel(transition, np.asarray, errors, self._shocks, model.obs_cov[np.ix_(seen, seen)])


class LinearProblem:
    """A `Model` and its data, with regimes, time variation and regressors."""

    def __init__(self, model: Model, y: Any, state: State | None, exog: Any, control: Any) -> None:
        self._problem = SmoothingProblem(model, y, state, exog, 0, control)
        self.data = self._problem.data
        self.y, self.state_names = self._problem.y, model.state_names
        if (state or model.initial_state).diffuse:
            raise InputError(
                "particles cannot be drawn from a diffuse start; pass state=, such as sf.update(model, "
                "first_rows).state, or give the model an initial covariance"
            )
        self._state = state

    def start(self, count: int, generator: np.random.Generator) -> Array:
        mean, factor = self._problem.start.mean, self._problem.start.root
        if self._state and self._problem.start.loadings.size:
            mean, factor = self._state.mean, root(self._state.cov)
        drawn: Array = mean + generator.standard_normal((count, len(mean))) @ factor.T
        return drawn

    def period(self, row: int) -> PeriodModel:
        c, T, R, Q_root, d, Z, H_root, y, seen = (
            part[0] for part in self._problem.periods(slice(row, row + 1))
        )
        pushes, Z, H_root = (R @ Q_root).T.copy(), Z[seen], H_root[seen]
        centered, effects = (y - d)[seen] - Z @ c, pushes @ Z.T
        return PeriodModel(
            transition=lambda states, shocks: states @ T.T + shocks @ pushes + c,
            summary=lambda states: centered - states @ (Z @ T).T,
            errors=lambda summary, shocks: summary - shocks @ effects,
            shocks=StandardNormal(len(pushes)),
            obs_cov=H_root @ H_root.T,
        )
