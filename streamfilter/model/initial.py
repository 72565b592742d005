"""The distribution of the state at the start: given, stationary or diffuse."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import checked_covariance, coefficients, plain
from streamfilter.model.family import Initial
from streamfilter.model.state import state_vector

#: A root this close to the unit circle counts as lying on it.
UNIT_ROOT = 1e-9
_KINDS = ("auto", "diffuse", "stationary")


def read_initial(value: Any, m: int) -> Initial:
    """Check the `initial` argument of a model with m states."""
    if isinstance(value, str) and value in _KINDS:
        return Initial(value)
    if not isinstance(value, Mapping) or not value or not set(value) <= {"mean", "cov", "diffuse", "at"}:
        raise InputError(f"initial must be one of {', '.join(_KINDS)}, or a map of mean, cov, diffuse and at")
    if value.get("at", "before") not in ("before", "first"):
        raise InputError(f'initial\'s `at` must be "before" or "first", not {value["at"]!r}')
    parts: dict[str, Array] = {}
    for key, shape in (("mean", (m,)), ("cov", (m, m)), ("diffuse", (m,))):
        if value.get(key) is not None:
            parts[key] = coefficients(value[key], f"initial {key}", len(shape))
            if len(shape) == 1 and parts[key].shape in ((m, 1), (1, m)):
                parts[key] = parts[key].ravel()
            if parts[key].shape != shape:
                raise InputError(f"initial {key} has shape {parts[key].shape}; {m} states need {shape}")
    if "diffuse" in parts and ("cov" not in parts or not np.isin(parts["diffuse"], (0, 1)).all()):
        raise InputError("initial diffuse takes true or false for each state, and a cov for the others")
    return Initial(
        mean=parts.get("mean"),
        cov=checked_covariance(parts["cov"], "initial cov") if "cov" in parts else None,
        diffuse=parts["diffuse"].astype(bool) if "diffuse" in parts else None,
        at_first=value.get("at") == "first",
    )


def write_initial(initial: Initial) -> Any:
    """The inverse of `read_initial`, as plain data."""
    data = {key: plain(part) for key in ("mean", "cov") if (part := getattr(initial, key)) is not None}
    if initial.diffuse is not None:
        data["diffuse"] = initial.diffuse.tolist()
    if data and initial.at_first:
        data["at"] = "first"
    return data or initial.kind


def nonstationary_states(T: Array, continuous: bool = False) -> Array:
    """Marks the states that have a unit or explosive root, or are driven by one that has."""
    depends = (T != 0) | np.eye(len(T), dtype=bool)
    for _ in range((len(T) - 1).bit_length()):
        depends = depends.astype(float) @ depends.astype(float) > 0
    unstable = np.zeros(len(T), dtype=bool)
    for first in set((depends & depends.T).argmax(axis=1).tolist()):
        block = depends[first] & depends[:, first]
        roots = np.linalg.eigvals(T[np.ix_(block, block)])
        if continuous:
            unstable[block] = roots.real.max() >= -UNIT_ROOT * abs(roots).max()
        else:
            unstable[block] = abs(roots).max() >= 1 - UNIT_ROOT
    marked: Array = depends[:, unstable].any(axis=1)
    return marked


def stationary_cov(T: Array, W: Array) -> Array:
    """P = T P T' + W, also for stacks of them. Doubling (Smith 1968) keeps it semidefinite."""
    cov = W
    for _ in range(64):
        wider = cov + T @ cov @ T.swapaxes(-1, -2)
        if (wider == cov).all():
            break
        cov, T = wider, T @ T
    symmetric: Array = (cov + cov.swapaxes(-1, -2)) / 2
    return symmetric


def stationary_moments(c: Array, T: Array, W: Array, continuous: bool = False) -> tuple[Array, Array]:
    """The fixed point of a stable system."""
    identity = np.eye(len(T))
    mean = np.linalg.solve(-T if continuous else identity - T, c)
    if continuous:
        # The Cayley transform gives a discrete system with the same stationary covariance.
        rate = np.exp(np.log(abs(np.linalg.eigvals(T))).mean())
        inverse = np.linalg.inv(rate * identity - T)
        T, W = inverse @ (rate * identity + T), 2 * rate * inverse @ W @ inverse.T
    return mean, stationary_cov(T, W)


def first_prediction(
    initial: Initial, c: Array, T: Array, W: Array, continuous: bool = False
) -> tuple[Array, Array, Array]:
    """Mean, covariance and diffuse marks of the state at the first observation."""
    m = len(T)
    mean, cov = np.zeros(m), np.zeros((m, m))
    moves = not (initial.at_first or continuous)
    if initial.cov is not None:
        diffuse = np.zeros(m, dtype=bool) if initial.diffuse is None else initial.diffuse
        mean, cov = (c, T @ initial.cov @ T.T + W) if moves else (mean, initial.cov)
        cov = (cov + cov.T) / 2
    elif initial.kind == "diffuse":
        diffuse = np.ones(m, dtype=bool)
    else:
        diffuse = nonstationary_states(T, continuous)
        if initial.kind == "stationary" and diffuse.any():
            raise InputError(
                f'initial is "stationary", but states {np.flatnonzero(diffuse).tolist()} have a unit or '
                'explosive root; use initial="auto"'
            )
        if not diffuse.all():
            block = np.ix_(~diffuse, ~diffuse)
            mean[~diffuse], cov[block] = stationary_moments(c[~diffuse], T[block], W[block], continuous)
    if initial.mean is not None:
        mean = c + T @ initial.mean if moves else initial.mean
    return mean, cov, diffuse


def initial_vector(initial: Initial, c: Array, T: Array, W: Array, continuous: bool) -> Array:
    """The state vector that the filter starts from."""
    if initial.cov is not None and initial.diffuse is None and not (initial.at_first or continuous):
        # The kernel makes the first prediction, so that this equals passing the same numbers as a State.
        return state_vector(np.zeros(len(T)) if initial.mean is None else initial.mean, initial.cov)
    return state_vector(*first_prediction(initial, c, T, W, continuous), primed=True)
