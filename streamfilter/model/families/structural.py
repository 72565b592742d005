"""The built-in models: a trend plus seasons, a cycle, ARMA errors and regressors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import frozen, require_choice, whole_number
from streamfilter.model.families import components
from streamfilter.model.families.components import StateBlock
from streamfilter.model.family import Family, Initial, Matrices, Parameter, indexed
from streamfilter.model.model import Model

#: A whole period up to this long gets one state per position; any other season is trigonometric.
LONGEST_DUMMY_SEASON = 60
DEFAULT_HARMONICS = 10
#: A few bytes of spec must not be able to ask for matrices that fill the memory.
MOST_STATES = 2000
MOST_SERIES = 100
TRENDS = ("none", "level", "linear", "damped")


@dataclass(frozen=True)
class Structure:
    """The checked arguments of `structural`. A season with 0 harmonics is a dummy season."""

    trend: str = "linear"
    season: tuple[float, ...] = ()
    harmonics: tuple[int, ...] = ()
    cycle: bool | str = False
    arma: tuple[int, ...] = ()
    exog: int = 0
    exog_drift: bool = False
    fixed_exog: int = 0
    dim: int = 1
    continuous: bool = False
    control: int = 0

    def blocks(self) -> list[StateBlock]:
        blocks = []
        if self.trend == "level":
            blocks.append(components.level(self.continuous))
        elif self.trend != "none":
            blocks.append(components.trend(self.trend == "damped", self.continuous))
        blocks += self._seasons()
        if self.cycle:
            blocks.append(components.cycle(self.cycle == "damped"))
        if self.arma:
            blocks.append(components.arma(*self.arma))
        if self.exog:
            blocks.append(components.regression(self.exog, self.exog_drift, self.continuous))
        return blocks

    def _seasons(self) -> list[StateBlock]:
        """A frequency that two seasons share goes to the first, or the data could never tell them apart."""
        blocks = []
        taken: set[float] = set()
        for period, count in zip(self.season, self.harmonics, strict=True):
            name = "season" if len(self.season) == 1 else f"season_{period:g}"
            frequencies = {j: round(j / period, 12) for j in range(1, (count or int(period // 2)) + 1)}
            free = [j for j, frequency in frequencies.items() if frequency not in taken]
            if not free:
                raise InputError(
                    f"the seasons before {period:g} already cover it; list shorter seasons first"
                )
            if count == 0 and len(free) == len(frequencies):
                blocks.append(components.dummy_season(name, int(period)))
            else:
                blocks.append(components.trigonometric_season(name, period, free))
            taken |= set(frequencies.values())
        return blocks


class StructuralFamily(Family):
    """Each state stands once per series, side by side; each variance becomes a covariance matrix."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.continuous = structure, structure.continuous
        self._blocks = structure.blocks()
        p = structure.dim
        self.dims = (
            p * sum(len(block.states) for block in self._blocks),
            p,
            structure.exog + structure.fixed_exog + structure.control,
        )
        self.controls = structure.control
        if not 0 < self.dims[0] <= MOST_STATES:
            raise InputError(f"this structure has {self.dims[0]} states; it needs from 1 to {MOST_STATES}")
        self._parameters: list[Parameter] = []
        self._covariances = {"obs_var": self._add_covariance("obs_var")}
        self._own: list[slice] = []
        for block in self._blocks:
            for name in dict.fromkeys(block.shocks):
                self._covariances[name] = self._add_covariance(name)
            self._own.append(slice(len(self._parameters), len(self._parameters) + len(block.parameters)))
            self._parameters += block.parameters
        for j, i in np.ndindex(structure.fixed_exog, p):
            index = (j,) if p == 1 else (j, i)
            self._parameters.append(Parameter(indexed("exog_coef", index), "real", "exog_coef", index))
        for j, i in np.ndindex(structure.control, p):
            self._parameters.append(Parameter(indexed("control", (i, j)), "real", "control", (i, j)))
        self.parameters = tuple(self._parameters)
        self._design = self._per_series(
            np.array([[z for block in self._blocks for z in block.design]], float)
        )

    def _add_covariance(self, name: str) -> Array:
        """Returns the matrix of the new parameters' positions."""
        p = self.structure.dim
        slots = np.zeros((p, p), dtype=int)
        for j in range(p):
            for i in range(j, p):
                slots[i, j] = slots[j, i] = len(self._parameters)
                label = name if p == 1 else indexed(name, (i, j))
                self._parameters.append(
                    Parameter(label, "variance" if i == j else "covariance", name, (i, j))
                )
        return slots

    def _per_series(self, matrix: Array) -> Array:
        p = self.structure.dim
        return matrix if p == 1 else np.kron(matrix, np.eye(p))

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        names = [name for block in self._blocks for name in block.states]
        p = self.structure.dim
        return tuple(name if p == 1 else indexed(name, (i,)) for name in names for i in range(p))

    @cached_property
    def components(self) -> Mapping[str, Array]:
        loadings, first = {}, 0
        for block in self._blocks:
            for name, weights in block.components.items():
                row = np.zeros((1, self.dims[0] // self.dims[1]))
                row[0, first : first + len(weights)] = weights
                loadings[name] = frozen(self._per_series(row))
            first += len(block.states)
        return loadings

    def build(self, values: Array) -> Matrices:
        (m, p, _), k, q = self.dims, self.dims[2] - self.controls, self.controls
        control, end = np.zeros((m, q)), len(values) - q * p
        control[:p] = values[end:].reshape(q, p).T
        shocks = [name for block in self._blocks for name in block.shocks]
        r = max(len(shocks), 1)
        T, R, Q = np.zeros((m // p, m // p)), np.zeros((m // p, r)), np.zeros((r * p, r * p))
        state = shock = 0
        for block, own in zip(self._blocks, self._own, strict=True):
            states = slice(state, state + len(block.states))
            T[states, states], R[states, shock : shock + len(block.shocks)] = block.dynamics(values[own])
            state, shock = states.stop, shock + len(block.shocks)
        for i, name in enumerate(shocks):
            Q[i * p : (i + 1) * p, i * p : (i + 1) * p] = values[self._covariances[name]]
        learnt = self.structure.exog
        exog_coef, exog_states = np.zeros((k, p)), np.full((k, p), -1)
        exog_coef[learnt:] = values[end - (k - learnt) * p : end].reshape(-1, p)
        exog_states[:learnt] = np.arange(m - learnt * p, m).reshape(-1, p)
        return Matrices(
            design=self._design,
            transition=self._per_series(T),
            selection=self._per_series(R),
            state_cov=Q,
            obs_cov=values[self._covariances["obs_var"]],
            obs_intercept=np.zeros(p),
            state_intercept=np.zeros(m),
            exog_coef=exog_coef,
            initial=Initial("diffuse" if all(block.diffuse for block in self._blocks) else "auto"),
            exog_states=exog_states if learnt else None,
            control=control,
        )

    @cached_property
    def _keys(self) -> dict[str, Any]:
        keys = asdict(self.structure)
        for field in fields(Structure):
            if keys[field.name] == field.default:
                del keys[field.name]
        for name in ("season", "harmonics"):
            if len(keys.get(name, ())) == 1:
                keys[name] = keys[name][0]
        if (
            not any(self.structure.harmonics)
            and max(self.structure.season, default=0) <= LONGEST_DUMMY_SEASON
        ):
            keys.pop("harmonics", None)
        plain = not keys.keys() & {"season", "cycle", "arma"}
        if plain and self.structure.trend in ("level", "linear"):
            keys.pop("trend", None)
            return {"kind": "local_level" if self.structure.trend == "level" else "linear_trend"} | keys
        return {"kind": "structural"} | keys

    def spec(self, values: Array) -> dict[str, Any]:
        keys = {
            name: list(value) if isinstance(value, tuple) else value for name, value in self._keys.items()
        }
        return keys | {"params": self.known(values)}


#: A fleet of models with one structure shares one family.
_family = lru_cache(maxsize=256)(StructuralFamily)


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _read_seasons(season: Any, harmonics: Any) -> tuple[tuple[float, ...], tuple[int, ...]]:
    periods, counts = _listed(season), _listed(harmonics)
    if harmonics is None:
        counts = [None] * len(periods)
    if len(counts) != len(periods):
        raise InputError(
            f"harmonics needs one entry for each of the {len(periods)} seasons (0: a dummy season)"
        )
    for i, (period, count) in enumerate(zip(periods, counts, strict=True)):
        if not isinstance(period, int | float | np.integer | np.floating) or not 2 <= period < 1e12:
            raise InputError(f"a season is a number of periods, 2 or more, not {period!r}")
        whole = period == math.floor(period)
        if count is None:
            count = (
                0 if whole and period <= LONGEST_DUMMY_SEASON else min(int(period // 2), DEFAULT_HARMONICS)
            )
        counts[i] = whole_number(count, f"harmonics for season {period:g}", 0, int(period // 2))
        if count == 0 and not whole:
            raise InputError(f"season {period:g} is not a whole number, so it needs 1 or more harmonics")
        periods[i] = int(period) if whole else float(period)
    if sum(2 * count or period for period, count in zip(periods, counts, strict=True)) > MOST_STATES:
        raise InputError(f"these seasons need more than {MOST_STATES} states; use fewer harmonics")
    return tuple(periods), tuple(counts)


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def structural(
    season: float | Sequence[float] | None = None,
    exog: int = 0,
    dim: int = 1,
    *,
    harmonics: int | Sequence[int | None] | None = None,
    trend: str = "linear",
    cycle: bool | str = False,
    arma: Sequence[int] | None = None,
    exog_drift: bool = False,
    fixed_exog: int = 0,
    continuous: bool = False,
    control: int = 0,
) -> Model:
    """A sum of components plus noise.

    Args:
        season: The length of a season in periods, 2 or more, or a list of them, shortest first.
        exog: How many regressors have coefficients that are states, and so keep learning.
        dim: p, the number of series. With several, each variance is a covariance matrix.
        harmonics: For each season, how many sine waves; 0 gives a state per position. By default 0
            for a whole length up to 60, and otherwise up to 10.
        trend: "none", "level", "linear" (a level and a slope) or "damped" (the slope returns to zero).
        cycle: True for a stochastic cycle, "damped" for a stationary one.
        arma: The autoregressive and moving-average orders of ARMA errors.
        exog_drift: Whether the coefficients of `exog` are random walks rather than constant.
        fixed_exog: How many further regressors have coefficients that are parameters.
        continuous: Whether time is continuous. That allows only a level or linear trend, and regressors.
        control: How many known inputs move the level, each by an unknown amount per unit.

    Returns:
        The model, with every parameter unknown.

    Raises:
        InputError: An argument is out of range, or there would be over 2,000 states or 100 series.

    Example:
        >>> sf.structural(12).param_names
        ['obs_var', 'level_var', 'slope_var', 'season_var']
    """
    require_choice(trend, "trend", TRENDS)
    orders = tuple(whole_number(order, "an ARMA order", 0, 400) for order in _listed(arma))
    if len(orders) not in (0, 2):
        raise InputError("arma takes two orders: autoregressive, then moving average")
    periods, counts = _read_seasons(season, harmonics)
    structure = Structure(
        trend=trend,
        season=periods,
        harmonics=counts,
        cycle="damped" if cycle == "damped" else _flag(cycle, 'cycle, unless "damped",'),
        arma=orders if any(orders) else (),
        exog=whole_number(exog, "exog (the number of regressors)", 0, MOST_STATES),
        exog_drift=_flag(exog_drift, "exog_drift"),
        fixed_exog=whole_number(fixed_exog, "fixed_exog", 0, MOST_STATES),
        dim=whole_number(dim, "dim", 1, MOST_SERIES),
        continuous=_flag(continuous, "continuous"),
        control=whole_number(
            control, "control (the number of inputs; a matrix needs a custom model)", 0, MOST_STATES
        ),
    )
    if control and (continuous or trend == "none"):
        raise InputError("control moves the level from period to period, so it needs a trend and a period")
    if continuous and (periods or cycle or structure.arma or trend == "damped"):
        raise InputError(
            "continuous time has a level or a linear trend, and regressors; for more, give a `drift`"
        )
    return Model.of(_family(structure))


def local_level(
    dim: int = 1, *, exog: int = 0, fixed_exog: int = 0, continuous: bool = False, control: int = 0
) -> Model:
    """A random walk seen with noise, with the unknowns `obs_var` and `level_var`.

    `dim`, `exog`, `fixed_exog`, `continuous`, `control` and the errors are as in `structural`.
    """
    return structural(
        None, exog, dim, trend="level", fixed_exog=fixed_exog, continuous=continuous, control=control
    )


def linear_trend(
    dim: int = 1,
    *,
    damped: bool = False,
    exog: int = 0,
    fixed_exog: int = 0,
    continuous: bool = False,
    control: int = 0,
) -> Model:
    """A level that moves by a slope, seen with noise, with the unknowns `obs_var`, `level_var`, `slope_var`.

    If `damped`, the share `slope_damping` of the slope lasts from one period to the next.
    `dim`, `exog`, `fixed_exog`, `continuous`, `control` and the errors are as in `structural`.
    """
    trend = "damped" if damped else "linear"
    return structural(
        None, exog, dim, trend=trend, fixed_exog=fixed_exog, continuous=continuous, control=control
    )
