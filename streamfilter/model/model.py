"""A linear Gaussian state-space model, perhaps with unknown parameters."""

import math
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import checked_covariance, frozen, numbers
from streamfilter.model.families.custom import CustomFamily
from streamfilter.model.families.readings import SampledFamily
from streamfilter.model.family import Family, Matrices, Parameter
from streamfilter.model.initial import write_initial
from streamfilter.model.labels import Names
from streamfilter.model.state import State
from streamfilter.model.system import System, pack


def _matrix(name: str) -> property:
    doc = f"The model's `{name}`, read-only, with NaN for unknowns."
    return property(lambda model: frozen(getattr(model.matrices, name).view()), doc=doc)


class Model:
    """An immutable linear Gaussian model with m states, r shocks, p observed values and k regressors.

        x[t] = state_intercept + transition x[t-1] + control u[t] + selection η[t]    η ~ N(0, state_cov)
        y[t] = obs_intercept + design x[t] + exog[t] exog_coef + ε[t]                 ε ~ N(0, obs_cov)

    NaN marks an unknown parameter. A matrix with one more leading axis has an entry per period.

    Args:
        design: (p, m).
        transition: (m, m). Give either this or `drift`.
        selection: (m, r); by default the identity.
        state_cov: (r, r).
        obs_cov: (p, p).
        obs_intercept: (p,); by default zero.
        state_intercept: (m,); by default zero.
        exog_coef: (k, p); by default there are no regressors.
        initial: "diffuse", "stationary", or "auto": diffuse for the states that have no stationary
            distribution. Or a map of the `mean` (m,) and `cov` (m, m) of the period before the first;
            in it, `"at": "first"` means the first period itself, and `diffuse` (m,) marks diffuse states.
        drift: (m, m), for continuous time: dx = (state_intercept + drift x) dt + selection dη, with
            `state_cov` per unit of time. The attribute `transition` then holds it.
        exog_states: (k, p): the state that is each regressor's coefficient, or -1 for none.
        control: (m, q): how q known inputs u move the state into their own period. By default none.

    Raises:
        InputError: The shapes disagree, or a covariance is not symmetric and positive semidefinite.

    Example:
        >>> sf.Model(design=1, transition=np.nan, state_cov=np.nan, obs_cov=0.5).param_names
        ['transition[0,0]', 'state_cov[0,0]']
    """

    family: Family
    values: Array
    #: The names of the columns that it was fitted to or loaded with.
    _names: Names | None = None

    def __init__(
        self,
        *,
        design: Any,
        transition: Any = None,
        selection: Any = None,
        state_cov: Any,
        obs_cov: Any,
        obs_intercept: Any = None,
        state_intercept: Any = None,
        exog_coef: Any = None,
        initial: Any = "auto",
        drift: Any = None,
        exog_states: Any = None,
        control: Any = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._set(CustomFamily(given), None)

    def _set(self, family: Family, values: Array | None) -> None:
        values = np.full(len(family.parameters), np.nan) if values is None else values
        vars(self).update(family=family, values=frozen(values))

    @classmethod
    def of(cls, family: Family, values: Array | None = None) -> Self:
        """The member of `family` with `values`, unchecked: one per parameter, NaN where unknown."""
        model = object.__new__(cls)
        model._set(family, values)
        return model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a model is immutable; with_params() gives a changed copy")

    design = _matrix("design")
    transition = _matrix("transition")
    selection = _matrix("selection")
    state_cov = _matrix("state_cov")
    obs_cov = _matrix("obs_cov")
    obs_intercept = _matrix("obs_intercept")
    state_intercept = _matrix("state_intercept")
    exog_coef = _matrix("exog_coef")
    control = _matrix("control")

    @property
    def initial(self) -> Any:
        """The start, as the argument `initial` gives it."""
        return write_initial(self.matrices.initial)

    @property
    def state_dim(self) -> int:
        """m, the number of states."""
        return self.family.dims[0]

    @property
    def obs_dim(self) -> int:
        """p, the number of values observed in a period."""
        return self.family.dims[1]

    @property
    def exog_dim(self) -> int:
        """k, the number of regressors."""
        return self.family.dims[2] - self.family.controls

    @property
    def control_dim(self) -> int:
        """q, the number of known inputs to the state."""
        return self.family.controls

    @property
    def continuous(self) -> bool:
        """Whether time is continuous."""
        return self.family.continuous

    @property
    def state_names(self) -> tuple[str, ...]:
        """A name for each state, such as "level" or "x0"."""
        return self.family.state_names

    @property
    def components(self) -> Mapping[str, Array]:
        """Name to the (p, m) matrix that takes that component out of the state."""
        return self.family.components

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The unknown parameters."""
        pairs = zip(self.family.parameters, self.values.tolist(), strict=True)
        return tuple(parameter for parameter, value in pairs if math.isnan(value))

    @property
    def param_names(self) -> list[str]:
        """The names of the unknown parameters, in the order in which `with_params` takes a vector."""
        return [parameter.name for parameter in self.parameters]

    @property
    def params(self) -> dict[str, float]:
        """The parameters that have been given a value."""
        return self.family.known(self.values)

    def with_params(self, params: Any) -> Self:
        """A copy with parameters set.

        Args:
            params: A vector in the order of `param_names`, or a map from any parameter's name to its
                value. In a map, a group such as `obs_var` of a multivariate model takes its whole matrix.

        Raises:
            InputError: A name is unknown, or a value is out of range or of the wrong shape.
        """
        values = self.values.copy()
        if hasattr(params, "keys"):
            for name in params.keys():  # noqa: SIM118 - a pandas Series iterates over its values
                self._assign(values, name, params[name])
        else:
            vector, unknown = np.atleast_1d(numbers(params, "params")), np.isnan(values)
            if vector.shape != (unknown.sum(),):
                names = ", ".join(self.param_names) or "none"
                given = f"{vector.size} values" if vector.ndim == 1 else f"shape {vector.shape}, not flat"
                raise InputError(f"params has {given}; the model's unknowns are: {names}")
            values[unknown] = vector
        for parameter, value in zip(self.family.parameters, values.tolist(), strict=True):
            low, high = parameter.range
            if math.isinf(value) or value < low or value > high:
                raise InputError(f"{parameter.name} is {value:g}; give a finite value in [{low:g}, {high:g}]")
        return with_names(self.of(self.family, values), self._names)

    def _assign(self, values: Array, name: str, value: Any) -> None:
        parameters = self.family.parameters
        slots = [i for i, parameter in enumerate(parameters) if parameter.name == name]
        if slots and type(value) is float:
            values[slots[0]] = value
            return
        array = numbers(value, f"parameter {name}")
        if slots:
            if array.size != 1:
                raise InputError(f"parameter {name} takes one number, not {array.size}")
            values[slots[0]] = array.item()
            return
        slots = [i for i, parameter in enumerate(parameters) if parameter.group == name]
        if not slots:
            names = ", ".join(parameter.name for parameter in parameters) or "none"
            raise InputError(f"the model has no parameter {name!r}; it has: {names}")
        places = np.array([parameters[i].index for i in slots])
        if array.size == 1 == len(slots):
            values[slots[0]] = array.item()
            return
        shape = parameters[slots[0]].shape or tuple((places.max(axis=0) + 1).tolist())
        if array.shape != shape:
            raise InputError(f"{name} has shape {array.shape}; it needs {shape}")
        if parameters[slots[0]].kind in ("variance", "covariance") and not np.isinf(array).any():
            array = checked_covariance(array, name)
        values[slots] = array[tuple(places.T)]

    def without_params(self, names: Iterable[str] | str | None = None) -> Self:
        """A copy in which the parameters in `names`, by default all, are unknown again."""
        if names is None:
            return with_names(self.of(self.family), self._names)
        return self.with_params(dict.fromkeys([names] if isinstance(names, str) else names, math.nan))

    def observed_at(self, times: Any, obs_var: Any = None, since: float | None = None) -> "Model":
        """This continuous model as a discrete one with a period per reading, and the same parameters.

        Args:
            times: (n,) numbers, dates or durations, in order. Dates and durations count in seconds.
            obs_var: (n,) or (n, p): each reading's own noise variance; NaN stands for the model's.
                Without any NaN, the model's noise is no parameter of the result.
            since: The time of the state to go on from. Pass that state as `state.at(0)`.

        Raises:
            InputError: The model is not continuous, or the times go backwards.
        """
        family = SampledFamily(self.family, times, obs_var, since)
        return with_names(Model.of(family, self.values[family.kept]), self._names)

    @cached_property
    def matrices(self) -> Matrices:
        """All the matrices and the start, as one record."""
        return self.family.build(self.values)

    @cached_property
    def system(self) -> System:
        """The model as the kernels take it. An `InputError` while a parameter is unknown."""
        if np.isnan(self.values).any():
            raise InputError(
                f"the model has unknown parameters: {', '.join(self.param_names)}; "
                "estimate them with offline.fit or `streamfilter fit`, or set them with with_params"
            )
        return pack(self.matrices, self.family.dims, self.continuous)

    @property
    def initial_state(self) -> State:
        """The state that filtering starts from when none is given."""
        return State.from_vector(self.system.initial, self.state_dim)

    def to_spec(self) -> dict[str, Any]:
        """The model's keys of a model document."""
        return self.family.spec(self.values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path` a model document with default settings, for `load` and the commands to read."""
        from streamfilter.model.saving import save_spec  # Filtering need not load the clock and JSON.

        save_spec(path, self.to_spec(), self.exog_dim, self.continuous, self.control_dim)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        if self.family is other.family:
            return np.array_equal(self.values, other.values, equal_nan=True)
        try:
            return self.to_spec() == other.to_spec()
        except InputError:
            # Some families have no spec until all their parameters are set.
            return False

    def __hash__(self) -> int:
        return hash(self.family.dims)

    def __repr__(self) -> str:
        sizes = f"states={self.state_dim}, values={self.obs_dim}, regressors={self.exog_dim}"
        sizes += f", inputs={self.control_dim}" * bool(self.control_dim)
        return f"{type(self).__name__}({sizes}, params={self.params}, unknown={self.param_names})"


AnyModel = TypeVar("AnyModel", bound=Model)


def names_of(model: Model) -> Names | None:
    return model._names


def with_names(model: AnyModel, names: Names | None) -> AnyModel:
    """An equal model that knows its columns by these names."""
    if names == model._names or names is None or not any(names):
        return model
    named = model.of(model.family, model.values)
    vars(named)["_names"] = names
    return named
