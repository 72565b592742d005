"""The settings that all estimators share, checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kalman.filtering import Method
from streamfilter.kalman.inputs import METHODS
from streamfilter.kalman.own_filter import Filter
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import numbers, require_choice, whole_number
from streamfilter.model.model import Model

ERRORS = ("opg", "hessian", "sandwich")
VERBOSITY = ("quiet", "progress", "log")


class Optimizer(Protocol):
    """Your own optimiser, such as `scipy.optimize.minimize`, called as `optimizer(function, start)`.

    It minimises `function` over all real vectors from `start`, and returns the best vector or a result
    that holds it as `.x`. Bounds are built into the coordinates. It is called once per start.
    """

    def __call__(self, function: Callable[[Array], float], start: Array, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The keywords of `fit`."""

    start: Any = None
    bounds: Any = None
    seed: Any = 0
    fixed: Any = None
    presample: int = 0
    method: Method = "standard"
    starts: int | None = None
    tolerance: float = 1e-8
    max_iterations: int = 500
    optimizer: Optimizer | None = None
    errors: str = "opg"
    verbose: str = "quiet"

    def __post_init__(self) -> None:
        if not isinstance(self.method, Filter):
            require_choice(self.method, "method, unless a filter object,", METHODS)
        require_choice(self.errors, "errors", ERRORS)
        require_choice(self.verbose, "verbose", VERBOSITY)
        whole_number(self.presample, "presample", 0)
        whole_number(self.max_iterations, "max_iterations", 1)
        if self.seed is not None:
            whole_number(self.seed, "seed", 0)
        if self.starts is not None:
            whole_number(self.starts, "starts (how many; `start` gives values)", 1, 10_000)
        if not isinstance(self.tolerance, int | float) or not 0 <= self.tolerance < math.inf:
            raise InputError(f"tolerance must be a log-likelihood, 0 or more, not {self.tolerance!r}")
        if self.optimizer is not None and not callable(self.optimizer):
            raise InputError("optimizer must be callable as optimizer(function, start)")
        if self.fixed is not None and not hasattr(self.fixed, "keys"):
            raise InputError("fixed must be a map from a parameter's name to its value")

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "FitOptions":
        names = [field.name for field in fields(cls)]
        for name in keywords.keys() - names:
            raise InputError(f"there is no option {name!r}; there are: {', '.join(names)}")
        return cls(**keywords)


def read_start(model: Model, start: Any) -> Array:
    """One value per unknown, NaN where none is given. A value for a known parameter is ignored."""
    unknown = np.isnan(model.values)
    if start is None:
        return np.full(unknown.sum(), np.nan)
    try:
        values: Array = model.with_params(start).values[unknown]
    except InputError as error:
        raise InputError(f"in start: {error}") from None
    return values


def _pair(value: Any, name: str) -> Array:
    pair = numbers((None, None) if value is None else value, f"the bounds of {name}")
    if pair.shape != (2,):
        raise InputError(f"the bounds of {name} must be a pair (low, high), with None for no limit")
    return np.where(np.isnan(pair), [-np.inf, np.inf], pair)


def read_bounds(model: Model, bounds: Any) -> tuple[Array, Array]:
    """The user's lower and upper limit of each unknown, within its natural range."""
    parameters = model.parameters
    limits = np.array([each.range for each in parameters]).reshape(-1, 2)
    if bounds is None:
        return limits[:, 0], limits[:, 1]
    if not hasattr(bounds, "keys"):
        if not hasattr(bounds, "__len__") or len(bounds) != len(parameters):
            raise InputError(f"bounds must be a map, or one pair for each of: {', '.join(model.param_names)}")
        bounds = dict(zip(model.param_names, bounds, strict=True))
    for name, value in bounds.items():
        if not any(name in (each.name, each.group) for each in model.family.parameters):
            raise InputError(f"bounds names {name!r}, but the unknowns are: {', '.join(model.param_names)}")
        low, high = _pair(value, name)
        for limit, each in zip(limits, parameters, strict=True):
            if name == each.name or (name == each.group and each.kind != "covariance"):
                limit[:] = max(limit[0], low), min(limit[1], high)
                if limit[0] > limit[1] or low == math.inf or high == -math.inf:
                    raise InputError(f"no valid value of {each.name} lies between {low:g} and {high:g}")
    return limits[:, 0], limits[:, 1]


def with_fixed(model: Model, options: FitOptions) -> tuple[Model, FitOptions]:
    """The model with `fixed`, and any parameter whose bounds meet, set; `start` and `bounds` by name."""
    names, (low, high) = model.param_names, read_bounds(model, options.bounds)
    starts = dict(zip(names, read_start(model, options.start).tolist(), strict=True))
    bounds = dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True))
    for name, (least, most) in bounds.items():
        if starts[name] < least or starts[name] > most:
            raise InputError(
                f"the start of {name}, {starts[name]:g}, is outside its bounds [{least:g}, {most:g}]"
            )
    model = model.with_params({name: least for name, (least, most) in bounds.items() if least == most})
    if options.fixed is not None:
        model = model.with_params(options.fixed)
    return model, replace(options, start=starts, bounds=bounds, fixed=None)
