"""The parameter contract: a family of models names its parameters and builds matrices from their values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from streamfilter.kernels.layout import Array, Dims

Kind = Literal["variance", "covariance", "scale", "real", "damping", "frequency", "ar", "ma"]

RowMeaning = Literal["periods", "entries", "readings"]

_NO_CONTROL = np.zeros((0, 0))
_RANGES: dict[str, tuple[float, float]] = {
    "variance": (0.0, math.inf),
    "damping": (0.0, 1.0),
    "frequency": (0.0, math.pi),
}


@dataclass(frozen=True)
class Parameter:
    """One number that can be estimated.

    Attributes:
        name: As `Model.with_params` takes it.
        kind: A "scale" multiplies a standard normal shock. The covariances of the state's shocks and
            of the noise are affine in a "variance" or "covariance".
        group: The matrix or polynomial that it belongs to.
        index: Its place in the group.
        start: The value to search from, where the model gives one.
        shape: That of the group, where not all its entries are parameters.
    """

    name: str
    kind: Kind
    group: str
    index: tuple[int, ...] = ()
    start: float | None = None
    shape: tuple[int, ...] | None = None

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest valid value."""
        return _RANGES.get(self.kind, (-math.inf, math.inf))


@dataclass(frozen=True, eq=False)
class Initial:
    """How the state starts. Without `cov`, `kind` decides which states are diffuse."""

    kind: str = "auto"
    mean: Array | None = None
    cov: Array | None = None
    diffuse: Array | None = None
    at_first: bool = False


@dataclass(frozen=True, eq=False)
class Matrices:
    """A model's numbers. An extra leading axis is the period or, with `starts`, the regime.

    A continuous model has its drift in `transition`, and rates in `state_cov` and `state_intercept`.
    `exog_states` (k, p) holds the state that is each regressor's coefficient, or -1.
    """

    design: Array
    transition: Array
    selection: Array
    state_cov: Array
    obs_cov: Array
    obs_intercept: Array
    state_intercept: Array
    exog_coef: Array
    initial: Initial
    exog_states: Array | None = None
    starts: Array | None = None
    control: Array = field(default_factory=lambda: _NO_CONTROL)


#: The matrices, in the order in which their unknowns are listed, with their number of axes.
AXES = {
    "design": 2,
    "transition": 2,
    "selection": 2,
    "state_cov": 2,
    "obs_cov": 2,
    "obs_intercept": 1,
    "state_intercept": 1,
    "exog_coef": 2,
    "control": 2,
}


class Family(ABC):
    """Models that differ only in the values of `parameters`. Immutable, and shared between them."""

    parameters: tuple[Parameter, ...]
    dims: Dims
    continuous: bool = False
    #: How many of the regressors in `dims`, the last ones, are inputs to the state.
    controls: int = 0

    @abstractmethod
    def build(self, values: Array) -> Matrices:
        """The matrices at one value per parameter. A NaN value gives NaN entries."""

    @abstractmethod
    def spec(self, values: Array) -> dict[str, Any]:
        """What `model_from_spec` needs to make this model again, as plain data."""

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(f"x{i}" for i in range(self.dims[0]))

    @property
    def components(self) -> Mapping[str, Array]:
        return {}

    @property
    def rows_are(self) -> RowMeaning:
        """What rows of data stand for: periods, "entries" of time-varying matrices, or timed "readings"."""
        matrices = self.build(np.full(len(self.parameters), np.nan))
        varies = any(getattr(matrices, name).ndim > axes for name, axes in AXES.items())
        return "readings" if self.continuous else "entries" if varies else "periods"

    def components_under(self, design: Array) -> Mapping[str, Array]:
        """`components` in periods with this design, (n, p, m)."""
        return self.components

    def known(self, values: Array) -> dict[str, float]:
        """Name to value, for the parameters that have one."""
        pairs = zip(self.parameters, values.tolist(), strict=True)
        return {parameter.name: value for parameter, value in pairs if not math.isnan(value)}


class DerivedFamily(Family):
    """A family with the states of `base`, and unless it says otherwise its sizes and parameters."""

    def __init__(self, base: Family) -> None:
        self.base, self.dims, self.parameters = base, base.dims, base.parameters
        self.controls = base.controls

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.base.state_names

    @property
    def components(self) -> Mapping[str, Array]:
        return self.base.components

    @property
    def rows_are(self) -> RowMeaning:
        return self.base.rows_are

    def components_under(self, design: Array) -> Mapping[str, Array]:
        return self.base.components_under(design)


def indexed(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]"
