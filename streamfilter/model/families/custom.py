"""Models given as matrices, in which NaN marks an unknown."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import checked_covariance, coefficients, plain
from streamfilter.model.family import AXES, Family, Initial, Kind, Matrices, Parameter, indexed
from streamfilter.model.initial import read_initial, write_initial
from streamfilter.model.system import varying_length


class Unknowns:
    """The NaN entries of named arrays, column by column.

    An entry that is NaN in several periods is one parameter, and so is a symmetric pair.
    """

    def __init__(self, arrays: Mapping[str, tuple[Array, int, Kind]]) -> None:
        """Each array comes with its number of axes besides time, and the kind of its entries."""
        self._arrays = {name: array for name, (array, _, _) in arrays.items()}
        self._slots: dict[str, tuple[Array, Array]] = {}
        parameters: list[Parameter] = []
        for name, (array, axes, kind) in arrays.items():
            unknown = np.isnan(array)
            if not unknown.any():
                continue
            anywhere = unknown.any(axis=0) if array.ndim > axes else unknown
            slots = np.zeros(anywhere.shape, dtype=int)
            for place in np.argwhere(anywhere.T).tolist():
                index = tuple(place[::-1])
                if kind == "covariance" and index[0] < index[1]:
                    slots[index] = slots[index[::-1]]
                    continue
                slots[index] = len(parameters)
                diagonal = kind == "covariance" and index[0] == index[1]
                own: Kind = "variance" if diagonal else kind
                parameters.append(Parameter(indexed(name, index), own, name, index, shape=slots.shape))
            self._slots[name] = (unknown, slots)
        self.parameters = tuple(parameters)

    def filled(self, values: Array) -> dict[str, Array]:
        """A leading axis of `values` becomes one of each constant array that has unknowns."""
        # Indexing would lay that axis innermost, and matrix products would then round differently.
        return self._arrays | {
            name: np.where(unknown, values.take(slots, axis=-1), self._arrays[name])
            for name, (unknown, slots) in self._slots.items()
        }


def require_shape(array: Array, name: str, shape: tuple[int, ...], reason: str) -> None:
    if array.shape[-len(shape) :] != shape:
        raise InputError(f"{name} has shape {array.shape}; it needs {shape} for {reason}")


def read_exog_coef(value: Any, name: str, p: int) -> Array:
    """(k, p). For one observed value, a flat list has one coefficient per regressor."""
    if value is None:
        return np.zeros((0, p))
    array = coefficients(value, name, 2)
    if p == 1 and array.ndim == 2 and np.ndim(value) == 1:
        array = array.T
    require_shape(array, name, (array.shape[-2], p), f"{p} observed values (one row per regressor)")
    return array


def read_control(value: Any, m: int) -> Array:
    """(m, q). A flat list is one input's effect on each state or, for one state, each input's on it."""
    if value is None:
        return np.zeros((m, 0))
    array = coefficients(value, "control", 2)
    if array.shape == (1, m) and np.ndim(value) == 1:
        array = array.T
    require_shape(array, "control", (m, array.shape[-1]), f"{m} states (one column per input)")
    return array


def _read_matrices(given: Mapping[str, Any], dynamics: str) -> dict[str, Array]:
    def read(name: str, default: Array | None = None) -> Array:
        if given[name] is not None:
            return coefficients(given[name], name, AXES.get(name, 2))
        if default is None:
            raise InputError(f"a model needs `{name}`")
        return default

    T, Z = read(dynamics), read("design")
    m, p = T.shape[-1], Z.shape[-2]
    if m == 0 or p == 0:
        raise InputError("a model needs at least one state and one observed value")
    require_shape(T, dynamics, (m, m), f"{m} states")
    R = read("selection", np.eye(m))
    if given["selection"] is not None and R.shape == (1, m) and np.ndim(given["selection"]) == 1:
        R = R.T
    r = R.shape[-1]
    if r == 0:
        raise InputError("selection has no column; for a model without shocks set state_cov to zero")
    arrays = {
        "design": (Z, (p, m), f"{m} states"),
        "selection": (R, (m, r), f"{m} states"),
        "state_cov": (read("state_cov"), (r, r), f"{r} shocks (the columns of selection, or the states)"),
        "obs_cov": (read("obs_cov"), (p, p), f"{p} observed values (the rows of design)"),
        "obs_intercept": (read("obs_intercept", np.zeros(p)), (p,), f"{p} observed values"),
        "state_intercept": (read("state_intercept", np.zeros(m)), (m,), f"{m} states"),
    }
    for name, (array, shape, reason) in arrays.items():
        require_shape(array, name, shape, reason)
    result = {name: array for name, (array, _, _) in arrays.items()}
    for name in ("state_cov", "obs_cov"):
        result[name] = checked_covariance(result[name], name)
    result["control"] = read_control(given["control"], m)
    return result | {dynamics: T, "exog_coef": read_exog_coef(given["exog_coef"], "exog_coef", p)}


def initial_arrays(initial: Initial, mean: str, cov: str) -> dict[str, tuple[Array, int, Kind]]:
    """The parts of a start that may hold unknowns, under the given names."""
    arrays: dict[str, tuple[Array, int, Kind]] = {}
    if initial.mean is not None:
        arrays[mean] = (initial.mean, 1, "real")
    if initial.cov is not None:
        arrays[cov] = (initial.cov, 2, "covariance")
    return arrays


def filled_initial(initial: Initial, mean: Array | None, cov: Array | None) -> Initial:
    return replace(initial, mean=mean, cov=None if cov is None else checked_covariance(cov, "initial cov"))


class CustomFamily(Family):
    """The keywords of `Model`."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        if (given["transition"] is None) == (given["drift"] is None):
            raise InputError("a model needs either `transition` or, in continuous time, `drift`")
        self.continuous = given["drift"] is not None
        self._dynamics = "drift" if self.continuous else "transition"
        self._arrays = _read_matrices(given, self._dynamics)
        p, m = self._arrays["design"].shape[-2:]
        self.dims = (m, p, self._arrays["exog_coef"].shape[-2])
        self._initial = read_initial(given["initial"], m)
        self._exog_states = self._read_exog_states(given["exog_states"])
        self.controls = self._arrays["control"].shape[-1]
        self.dims = (m, p, self.dims[2] + self.controls)
        if self.controls and self.continuous:
            raise InputError("a continuous model takes no control; give it a period and a `transition`")
        described: dict[str, tuple[Array, int, Kind]] = {}
        for name, axes in AXES.items():
            name = self._dynamics if name == "transition" else name
            described[name] = (self._arrays[name], axes, "covariance" if name.endswith("_cov") else "real")
        self._unknowns = Unknowns(described | initial_arrays(self._initial, "initial_mean", "initial_cov"))
        self.parameters = self._unknowns.parameters
        length = varying_length(self.build(np.full(len(self.parameters), np.nan)))
        if self.continuous and length is not None:
            raise InputError("the matrices of a continuous model cannot vary over time")

    def _read_exog_states(self, value: Any) -> Array | None:
        if value is None:
            return None
        m, p, k = self.dims
        states = read_exog_coef(value, "exog_states", p)
        if states.ndim != 2 or not np.isin(states, np.arange(-1, m)).all():
            raise InputError(f"exog_states must hold state numbers from 0 to {m - 1}, or -1 for none")
        if k == 0:
            self._arrays["exog_coef"] = np.zeros(states.shape)
            self.dims = (m, p, len(states))
        require_shape(states, "exog_states", (self.dims[2], p), "the regressors of exog_coef")
        return states.astype(int)

    def build(self, values: Array) -> Matrices:
        arrays = self._unknowns.filled(values)
        initial = filled_initial(
            self._initial, arrays.pop("initial_mean", None), arrays.pop("initial_cov", None)
        )
        arrays["transition"] = arrays.pop(self._dynamics)
        return Matrices(**arrays, initial=initial, exog_states=self._exog_states)

    def spec(self, values: Array) -> dict[str, Any]:
        spec: dict[str, Any] = {"kind": "custom"}
        spec |= {name: plain(array) for name, array in self._arrays.items() if array.size}
        if self._exog_states is not None:
            spec["exog_states"] = self._exog_states.tolist()
        if self.continuous:
            spec["continuous"] = True
        return spec | {"initial": write_initial(self._initial), "params": self.known(values)}


def custom_spec(matrices: Matrices) -> dict[str, Any]:
    """The spec of a discrete model with just these matrices."""
    arrays = {name: getattr(matrices, name) for name in AXES}
    spec: dict[str, Any] = {"kind": "custom"} | {name: plain(a) for name, a in arrays.items() if a.size}
    if matrices.exog_states is not None:
        spec["exog_states"] = matrices.exog_states.tolist()
    return spec | {"initial": write_initial(matrices.initial), "params": {}}
