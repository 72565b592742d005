"""Models given by a Python function of their parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import numbers
from streamfilter.model.family import DerivedFamily, Matrices, Parameter
from streamfilter.model.model import Model


class FunctionFamily(DerivedFamily):
    def __init__(
        self, function: Callable[[Any], Model], start: Mapping[str, float] | Sequence[float]
    ) -> None:
        if not callable(function):
            raise InputError("from_function takes a function from parameters to a Model, then their start")
        self._function, self._by_name = function, isinstance(start, Mapping)
        values = numbers(list(start.values()) if isinstance(start, Mapping) else start, "start")
        if values.ndim != 1 or not np.isfinite(values).all():
            raise InputError("start must give one finite number per parameter, as a map or a list")
        self._names = list(start) if isinstance(start, Mapping) else [f"p{i}" for i in range(len(values))]
        super().__init__(self._model(values).family)
        pairs = zip(self._names, values.tolist(), strict=True)
        self.parameters = tuple(Parameter(name, "real", name, start=value) for name, value in pairs)
        self.continuous = self.base.continuous

    def _model(self, values: Array) -> Model:
        if np.isnan(values).any():
            raise InputError("a model from a function has matrices, and can be saved, only once it is fitted")
        named = zip(self._names, values.tolist(), strict=True)
        model = self._function(dict(named) if self._by_name else values.copy())
        if not isinstance(model, Model):
            raise InputError(f"the function must return a Model, not {type(model).__name__}")
        if model.param_names:
            raise InputError(f"the function's model still has unknowns: {', '.join(model.param_names)}")
        return model

    def build(self, values: Array) -> Matrices:
        model = self._model(values)
        if model.family.dims != self.dims:
            raise InputError("the function must return models of one size for all parameters")
        return model.matrices

    def spec(self, values: Array) -> dict[str, Any]:
        """Documents hold no code, so this is the function's result."""
        return self._model(values).to_spec()


def from_function(function: Callable[[Any], Model], start: Mapping[str, float] | Sequence[float]) -> Model:
    """A model whose unknowns are the argument of a function.

    Args:
        function: From parameters, as a dict or an array, to a `Model` of one size without unknowns.
        start: The values to search from: a map if `function` takes a dict, else a list, named p0, p1, ...

    Returns:
        The model. Once its parameters are set, it is saved as the model that the function returns.

    Raises:
        InputError: A start is not finite, or the function returns no such model.
    """
    return Model.of(FunctionFamily(function, start))
