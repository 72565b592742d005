"""A model without unknowns, packed for the kernels."""

from dataclasses import dataclass

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import AFTER_START, ALWAYS, SYSTEM, Array, Dims
from streamfilter.model.arrays import checked_covariance
from streamfilter.model.family import AXES, Matrices
from streamfilter.model.initial import initial_vector


@dataclass(frozen=True, eq=False)
class System:
    """`rows[i]` applies from period `starts[i]`. `periods` is where time-varying matrices end.

    The arrays are writable only because Numba would compile again for read-only ones.
    """

    dims: Dims
    rows: Array
    starts: Array
    periods: int | None
    initial: Array

    def row_indices(self, first: int, count: int) -> Array:
        """The row in force in each of `count` periods from `first`."""
        return np.searchsorted(self.starts, np.arange(first, first + count), side="right") - 1

    def part(self, name: str) -> Array:
        """One matrix of the kernels' legend, for each row."""
        return SYSTEM.view(self.rows, name, self.dims)


def varying_length(matrices: Matrices) -> int | None:
    """The length of the leading axis that the varying matrices share; None if none varies."""
    lengths = {
        name: len(array) for name, axes in AXES.items() if (array := getattr(matrices, name)).ndim > axes
    }
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"time-varying matrices must cover the same periods, one or more: {listed}")
    return next(iter(lengths.values()), None)


def _pack_regressors(matrices: Matrices, rows: Array, dims: Dims) -> None:
    B, G, steers, U = (SYSTEM.view(rows, name, dims) for name in ("B", "G", "steers", "U"))
    k = matrices.exog_coef.shape[-2]
    B[:], G[:], steers[:], U[:] = 0.0, -1.0, 0.0, 0.0
    B[:, :k] = matrices.exog_coef
    if matrices.exog_states is not None:
        G[:, :k] = matrices.exog_states
    if k < dims[2]:
        U[:, k:] = matrices.control.swapaxes(-1, -2)
        steers[:, k:] = AFTER_START if matrices.initial.at_first else ALWAYS


def steer_mean(row: Array, exog: Array, primed: bool, dims: Dims) -> Array:
    """(..., m): what the inputs among `exog` (..., k) add to the prediction, as the kernels' `steer`."""
    steers, U = (SYSTEM.view(row, name, dims) for name in ("steers", "U"))
    inputs = np.where(steers == ALWAYS if primed else steers != 0, np.nan_to_num(exog), 0.0)
    push: Array = (inputs[..., None] * U).sum(axis=-2)
    return push


def pack_rows(matrices: Matrices, dims: Dims, count: int) -> Array:
    """(count, width): a row for each entry along the matrices' leading axis."""
    rows = np.empty((count, SYSTEM.size(dims)))
    R, T = matrices.selection, matrices.transition
    with np.errstate(over="ignore", invalid="ignore"):
        W = R @ checked_covariance(matrices.state_cov, "state_cov") @ R.swapaxes(-1, -2)
        W = (W + W.swapaxes(-1, -2)) / 2
    nonzero = T != 0
    stops = (dims[0] - nonzero[..., ::-1].argmax(axis=-1)) * nonzero.any(axis=-1)
    parts = {
        "c": matrices.state_intercept,
        "T": T,
        "W": W,
        "span": np.stack([nonzero.argmax(axis=-1), stops], axis=-1),
        "d": matrices.obs_intercept,
        "Z": matrices.design,
        "H": checked_covariance(matrices.obs_cov, "obs_cov"),
    }
    for name, part in parts.items():
        SYSTEM.view(rows, name, dims)[:] = part
    if dims[2]:
        _pack_regressors(matrices, rows, dims)
    if not np.isfinite(rows).all():
        raise InputError("the model's matrices overflow; rescale the data or the parameters")
    return rows


def pack(matrices: Matrices, dims: Dims, continuous: bool) -> System:
    length = varying_length(matrices)
    rows = pack_rows(matrices, dims, length or 1)
    c, T, W = (SYSTEM.view(rows[0], name, dims) for name in "cTW")
    scheduled = matrices.starts is not None
    return System(
        dims=dims,
        rows=rows,
        starts=np.array(matrices.starts, dtype=np.int64) if scheduled else np.arange(len(rows)),
        periods=None if scheduled else length,
        initial=initial_vector(matrices.initial, c, T, W, continuous),
    )
