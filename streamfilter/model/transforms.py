"""The scales on which a model may see its data, and the way there and back."""

import numpy as np

from streamfilter.kernels.layout import Array

#: A transform's place here is its number in the compiled step.
TRANSFORMS = (None, "log", "log1p")


def transformed(values: Array, transform: str | None) -> Array:
    """`values` on the model's scale."""
    if transform is None:
        return values
    with np.errstate(all="ignore"):
        return np.log1p(values) if transform == "log1p" else np.log(values)


def in_data_units(values: Array, transform: str | None) -> Array:
    """The inverse of `transformed`. Data under log1p are never below zero, so no estimate of them is."""
    if transform is None:
        return values
    with np.errstate(over="ignore"):
        return np.expm1(np.maximum(values, 0.0)) if transform == "log1p" else np.exp(values)


def transform_named(log: bool | str) -> str | None:
    """The transform that an argument `log` stands for: True is "log"."""
    return "log1p" if log == "log1p" else "log" if log else None
