"""A model as particular readings see it: with their own noise or design, or at their times.

Either way it is a discrete model that varies over time.
"""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.gaps import discretise_each
from streamfilter.kernels.layout import SYSTEM, WORK, Array
from streamfilter.model.arrays import numbers
from streamfilter.model.families.custom import custom_spec
from streamfilter.model.family import AXES, DerivedFamily, Family, Initial, Matrices
from streamfilter.model.initial import first_prediction
from streamfilter.model.system import pack, varying_length
from streamfilter.text import UnreadableError
from streamfilter.text.dates import read_date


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


def _instant(value: Any) -> Any:
    """A date or duration as NumPy's, in UTC; anything else as it is."""
    if hasattr(value, "asm8"):
        return value.asm8
    if isinstance(value, datetime) and value.tzinfo is not None:
        value = value.astimezone(UTC).replace(tzinfo=None)
    if isinstance(value, date):
        return np.datetime64(value)
    return np.timedelta64(value) if isinstance(value, timedelta) else value


def _instants(times: Any) -> Array:
    """Floats, or NumPy's dates or durations."""
    if (kind := getattr(getattr(times, "dtype", None), "kind", "")) in ("m", "M"):
        instants = np.asarray(times, getattr(times.dtype, "base", f"{kind}8[ns]"))
        # Months and years have no fixed length until they are days.
        return instants.astype(np.promote_types(instants.dtype, "M8[D]")) if kind == "M" else instants
    if isinstance(times, list | tuple) and times and not isinstance(times[0], int | float):
        times = [_instant(time) for time in times]
        if {type(time) for time in times} in ({np.datetime64}, {np.timedelta64}):
            return _instants(np.array(times))
    return numbers(times, "times")


def _written_date(text: str) -> Any:
    """A date as a message may spell it, or in NumPy's own forms: with nanoseconds, or as "today"."""
    with suppress(UnreadableError):
        if not re.search(r"\.\d{7}", text):
            return read_date(text)
    return np.datetime64(text)


def _origin(since: Any, instants: Array) -> Array:
    try:
        dated = isinstance(since, str) and instants.dtype.kind == "M"
        origin = _instants([_written_date(since) if dated else since])
        if origin.dtype.kind == instants.dtype.kind and origin.shape == (1,) and np.isfinite(origin[0]):
            return origin
    except ValueError:
        pass
    raise InputError(f"since must be one time of the same kind as the times, not {since!r}")


def elapsed_times(times: Any, since: Any = None) -> Array:
    """Elapsed time before each reading. Dates and durations count in seconds."""
    instants = _instants(times)
    if instants.ndim != 1 or instants.size == 0 or not np.isfinite(instants).all():
        raise InputError("times must be a flat list of finite numbers or dates, one per reading")
    intervals = np.diff(instants, prepend=instants[:1] if since is None else _origin(since, instants))
    if intervals.dtype.kind == "m":
        intervals = intervals / np.timedelta64(1, "s")
    if not (intervals >= 0).all():
        raise InputError(f"times go backwards at reading {np.argmin(intervals >= 0)}; sort the readings")
    return intervals


class SampledFamily(DerivedFamily):
    """`kept` lists the base family's parameters that still matter."""

    def __init__(self, base: Family, times: Any, obs_var: Any, since: Any) -> None:
        if not base.continuous:
            raise InputError("only a continuous model takes times; build it with continuous=True or `drift`")
        super().__init__(base)
        self._intervals = elapsed_times(times, since)
        self._variances = own_variances(obs_var, len(self._intervals), base.dims[1])
        # Where every reading brings its own noise, the data say nothing about the model's.
        unused = () if np.isnan(self._variances).any() else ("obs_var", "obs_cov")
        self.kept = [i for i, parameter in enumerate(base.parameters) if parameter.group not in unused]
        self.parameters = tuple(base.parameters[i] for i in self.kept)

    def build(self, values: Array) -> Matrices:
        if np.isnan(values).any():
            raise InputError("a model at given times has matrices only once all its parameters are set")
        dims = self.dims
        all_values = np.zeros(len(self.base.parameters))
        all_values[self.kept] = values
        rates = self.base.build(all_values)
        row = pack(rates, dims, continuous=True).rows[0]
        rows = np.zeros((len(self._intervals), len(row)))
        discretise_each(row, self._intervals, rows, np.zeros(WORK.size(dims)), dims)
        c, T, W = (SYSTEM.view(row, name, dims) for name in "cTW")
        mean, cov, diffuse = first_prediction(rates.initial, c, T, W, continuous=True)
        shared = np.isnan(self._variances).all()
        return replace(
            rates,
            state_intercept=SYSTEM.view(rows, "c", dims),
            transition=SYSTEM.view(rows, "T", dims),
            selection=np.eye(dims[0]),
            state_cov=SYSTEM.view(rows, "W", dims),
            obs_cov=rates.obs_cov if shared else with_own_noise(rates.obs_cov, self._variances),
            initial=Initial(mean=mean, cov=cov, diffuse=diffuse, at_first=True),
        )

    def spec(self, values: Array) -> dict[str, Any]:
        return custom_spec(self.build(values))
