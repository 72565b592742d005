"""Readings that bring their own noise variance or design matrix. NaN stands for the model's."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import numbers
from streamfilter.model.families.custom import custom_spec
from streamfilter.model.family import AXES, DerivedFamily, Family, Matrices
from streamfilter.model.system import varying_length


def own_variances(obs_var: Any, n: int, p: int) -> Array:
    variances = np.full(n, np.nan) if obs_var is None else numbers(obs_var, "obs_var")
    if variances.shape not in ((n,), (n, 1), (n, p)):
        raise InputError(f"obs_var has shape {variances.shape}; it needs ({n},) or ({n}, {p})")
    if (variances < 0).any() or np.isinf(variances).any():
        raise InputError("obs_var must be finite and not negative, or NaN for the model's own")
    return np.broadcast_to(variances.reshape(n, -1), (n, p))


def own_designs(design: Any, n: int, p: int, m: int) -> Array | None:
    if design is None:
        return None
    designs = numbers(design, "design")
    if designs.shape != (n, p, m) and (p, designs.shape) != (1, (n, m)):
        raise InputError(f"design has shape {designs.shape}; it needs ({n}, {p}, {m}): a matrix per reading")
    if np.isinf(designs).any():
        raise InputError("design holds an infinity; use NaN for the model's own entry")
    return designs.reshape(n, p, m)


def with_own_noise(obs_cov: Array, variances: Array) -> Array:
    """(n, p, p). A value with a variance of its own is independent of the others."""
    shared = np.isnan(variances)
    own = np.nan_to_num(variances)[:, :, None] * np.eye(variances.shape[1])
    noise: Array = obs_cov * (shared[:, :, None] & shared[:, None, :]) + own
    return noise


class ReadingsFamily(DerivedFamily):
    """Another family from period `first` on, with the noise and design that readings bring along."""

    def __init__(self, base: Family, first: int, variances: Array, designs: Array | None) -> None:
        super().__init__(base)
        self._first, self._variances, self._designs = first, variances, designs

    def build(self, values: Array) -> Matrices:
        matrices = self.base.build(values)
        rows = self._first + np.arange(len(self._variances))
        if matrices.starts is not None:
            rows = np.searchsorted(matrices.starts, rows, side="right") - 1
        elif (length := varying_length(matrices)) is not None and length <= rows[-1]:
            raise InputError(f"the time-varying matrices cover {length} periods, the data {rows[-1] + 1}")
        arrays = {name: getattr(matrices, name) for name in AXES}
        arrays |= {name: array[rows] for name, array in arrays.items() if array.ndim > AXES[name]}
        arrays["obs_cov"] = with_own_noise(arrays["obs_cov"], self._variances)
        if self._designs is not None:
            arrays["design"] = np.where(np.isnan(self._designs), arrays["design"], self._designs)
        return replace(matrices, **arrays, starts=None)

    def spec(self, values: Array) -> dict[str, Any]:
        return custom_spec(self.build(values))
