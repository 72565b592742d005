"""Users' arguments, checked: arrays, counts, choices and seeds."""

from collections import deque
from collections.abc import Collection
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array

#: Asymmetry and negative eigenvalues up to this share of a covariance are taken for rounding error.
COVARIANCE_SLACK = 1e-8
#: The types of one real number.
REAL = (float, int, np.floating, np.integer)
_PLAIN = frozenset({float, int, np.float64, type(None)})


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def is_polars(value: Any) -> bool:
    """Whether this is a polars table or column. Neither polars nor pandas is imported to find out."""
    return type(value).__module__.startswith("polars.") and hasattr(value, "to_numpy")


def _require_real(value: Any) -> None:
    """NumPy would count dates and durations in their storage unit, and drop an imaginary part."""
    if is_polars(value):
        dtypes = value.dtypes if hasattr(value, "columns") else [value.dtype]
        if dates := [dtype for dtype in dtypes if dtype.is_temporal()]:
            raise TypeError(f"it holds {dates[0]}")
        return
    if hasattr(value, "dtype"):
        types = [value.dtype]
    elif isinstance(value, list | tuple):
        types = [item.dtype for item in value[:1] if hasattr(item, "dtype")]
    else:
        types = getattr(value, "dtypes", [])
    for dtype in types:
        if getattr(dtype, "kind", None) in ("c", "m", "M"):
            raise TypeError(f"it holds {dtype}")


def _unmasked(value: Any) -> Any:
    """`value` with NaN for every mask, null and `pd.NA` in it, however deep."""
    if isinstance(value, list | tuple | deque):
        kinds = set(map(type, value))
        if kinds <= {list, tuple}:
            kinds = set(map(type, chain.from_iterable(value)))
        return value if kinds <= _PLAIN else [_unmasked(item) for item in value]
    if isinstance(value, np.ndarray):
        if isinstance(value, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(value), np.nan, _unmasked(value.data))
        return _unmasked(value.tolist()) if value.dtype == object else value
    if is_polars(value):
        return _unmasked(value.to_numpy())
    if type(value).__name__ == "NAType":
        return np.nan
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):
        try:
            return value.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            return _unmasked(value.to_numpy(dtype=object))
    return value


def numbers(value: Any, name: str) -> Array:
    """A new float array, in which None, `pd.NA` and masked values are NaN."""
    if type(value) is list and value and type(value[0]) in _PLAIN:
        # Looking through a flat list for what is missing would take half as long again.
        with suppress(TypeError, ValueError, OverflowError, Warning):
            return np.array(value, dtype=float)
    try:
        if type(value) not in _PLAIN:
            _require_real(value)
            value = _unmasked(value)
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be real numbers in rows of equal length: {error}") from None


def is_ragged(value: Any) -> bool:
    """Whether this is a list of arrays that differ in shape."""
    if not isinstance(value, list | tuple):
        return False
    if all(type(item) is float for item in value):
        return False
    if all(type(item) is list and set(map(type, item)) == {float} for item in value):
        return len(set(map(len, value))) > 1
    try:
        return len({np.shape(item) for item in value}) > 1
    except ValueError:
        return False


def padded(items: list[Array], fill: float = 0.0, shape: tuple[int, ...] | None = None) -> Array:
    """Stack arrays with equally many axes, each filled up to the largest."""
    shape = shape or tuple(max(sizes) for sizes in zip(*(item.shape for item in items), strict=True))
    stack = np.full((len(items), *shape), fill)
    for target, item in zip(stack, items, strict=True):
        target[tuple(slice(size) for size in item.shape)] = item
    return stack


def coefficients(value: Any, name: str, axes: int) -> Array:
    """A vector or matrix, with one more axis if it varies over time. Its size may vary too."""
    if is_ragged(value):
        items = [numbers(item, name) for item in value]
        if any(item.ndim != axes for item in items):
            raise InputError(f"{name} has rows of different lengths; give every row the same length")
        array = padded(items)
    else:
        array = numbers(value, name)
    if array.ndim > axes + 1:
        raise InputError(f"{name} has {array.ndim} axes; give {axes}, or {axes + 1} with time first")
    if np.isinf(array).any():
        raise InputError(f"{name} holds an infinity; use a finite number, or NaN for an unknown")
    return array.reshape((1,) * (axes - array.ndim) + array.shape)


def checked_covariance(cov: Array, name: str) -> Array:
    """`cov`, or each in a stack, made exactly symmetric. With unknowns, only what is known is checked."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        # A computed covariance may be a hair below zero where the true variance is zero.
        if (variances < -1e-14 * np.nanmax(variances, axis=-1, keepdims=True)).any():
            raise InputError(f"{name} has a negative variance ({np.nanmin(variances):g}); use 0 or more")
        kept = ~(variances < 0)
        cov = cov * kept[..., :, None] * kept[..., None, :]
        variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return cov
    mirrored = cov.swapaxes(-1, -2)
    largest = np.nan_to_num(variances).max(axis=-1, keepdims=True)
    deviations = np.sqrt(np.maximum(np.nan_to_num(variances), 1e-6 * largest + 1e-300))
    scale = deviations[..., :, None] * deviations[..., None, :]
    if (np.isnan(cov) != np.isnan(mirrored)).any() or (abs(cov - mirrored) > COVARIANCE_SLACK * scale).any():
        raise InputError(f"{name} is not symmetric; a covariance matrix must equal its transpose")
    symmetric: Array = (cov + mirrored) / 2
    if not np.isnan(cov).any() and np.linalg.eigvalsh(symmetric / scale).min() < -COVARIANCE_SLACK:
        raise InputError(
            f"{name} is not positive semidefinite; its covariances are too large for its variances"
        )
    return symmetric


def plain(array: Array) -> Any:
    """Nested lists for JSON, with None for NaN."""
    unknown = np.isnan(array)
    return (np.where(unknown, np.array(None), array) if np.count_nonzero(unknown) else array).tolist()


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        shown = f"an array of shape {value.shape}" if getattr(value, "shape", ()) else repr(value)
        raise InputError(f"{name} must be a whole number, {least} or more, not {shown}")
    if most is not None and value > most:
        raise InputError(f"{name} is {value}; the most is {most}")
    return int(value)


def require_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def random_generator(seed: Any) -> "np.random.Generator":
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more, or a Generator, not {seed!r}") from None
