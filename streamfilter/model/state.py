"""The filtered distribution of the state after the last period seen."""

import math
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.forms import switch_form
from streamfilter.kernels.layout import FACTORED, PRIMED, RESOLVED, STATE, UNRESOLVED, WORK, Array, Dims
from streamfilter.kernels.moments import state_moments
from streamfilter.model.arrays import checked_covariance, frozen, numbers, whole_number
from streamfilter.model.labels import Labels


def state_vector(mean: Array, cov: Array, diffuse: Array | None = None, primed: bool = False) -> Array:
    """The kernels' form of N(mean, cov), with a flat prior on the states marked in `diffuse`."""
    dims = (len(mean), 0, 0)
    vector = np.zeros(STATE.size(dims))
    vector[PRIMED] = primed
    STATE.view(vector, "a", dims)[:] = mean
    STATE.view(vector, "P", dims)[:] = cov
    if diffuse is not None:
        marked = np.flatnonzero(diffuse)
        vector[UNRESOLVED] = len(marked)
        STATE.view(vector, "A", dims)[np.arange(len(marked)), marked] = 1.0
    return vector


def _finite(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = numbers(value, f"the state's {name}")
    if array.size == math.prod(shape) <= 1:
        array = array.reshape(shape)
    if array.shape != shape:
        raise InputError(f"the state's {name} has shape {array.shape}; it needs {shape}")
    if not np.isfinite(array).all():
        raise InputError(f"the state's {name} must be finite")
    return array


def _mean(value: Any) -> Array:
    mean = numbers(value, "the state's mean")
    if mean.size == 0:
        raise InputError("the state's mean is empty; give one number per state")
    return _finite(mean.ravel() if mean.shape == (mean.size, 1) else mean, "mean", (mean.size,))


class _Origin(np.ndarray):
    """The memory behind a `State.cov` that is not the whole of its `state`."""

    state: "State"


class State:
    """The immutable distribution N(mean, cov) of the state. The next period predicts from it, then updates.

    A state from the filter also carries its diffuse part and its square-root factor, so that
    filtering on from it gives the bits of an unbroken run. `State(mean, other.cov)` takes these over from
    `other`; a copy of `other.cov` is only its numbers.

    Args:
        mean: (m,).
        cov: (m, m).
        period: How many periods have been seen.

    Raises:
        InputError: A number is not finite, or `cov` is no covariance matrix of that size.
    """

    __slots__ = ("_dim", "_labels", "_period", "_vector")

    def __init__(self, mean: Any, cov: Any, period: int = 0) -> None:
        center = _mean(mean)
        self._dim = len(center)
        spread = _finite(cov, "cov", (self._dim, self._dim))
        origin = getattr(cov, "base", None)
        if isinstance(origin, _Origin) and np.array_equal(spread, origin):
            self._vector: Array = origin.state._vector.astype(float)
            self._vector[PRIMED] = 0.0
            a = STATE.view(self._vector, "a", self._dims)
            a[:] = a + (center - origin.state.mean) if self._vector[RESOLVED] else center
        else:
            self._vector = state_vector(center, checked_covariance(spread, "the state's cov"))
        self._period = whole_number(period, "period", 0, 2**62)
        self._labels: Labels | None = None

    @classmethod
    def from_vector(cls, vector: Array, dim: int, period: int = 0, labels: Labels | None = None) -> "State":
        """Take over the kernels' `vector` of `dim` states, unchecked, with its `period` and `labels`."""
        state = object.__new__(cls)
        state._vector, state._dim, state._period, state._labels = vector, dim, period, labels
        return state

    def vector(self, method: str = "standard") -> Array:
        """A new state vector for the kernels, in a form that `method` works on."""
        vector = self._vector.copy()
        if method == "square_root" and not vector[FACTORED]:
            switch_form(vector, np.zeros(WORK.size(self._dims), vector.dtype), self._dims)
        return vector

    @property
    def _dims(self) -> Dims:
        return (self._dim, 0, 0)

    def _part(self, name: str) -> Array:
        return frozen(STATE.view(self._vector, name, self._dims))

    def _moment(self, name: str) -> Array:
        work = np.zeros(WORK.size(self._dims), self._vector.dtype)
        state_moments(self._vector, work, self._dims)
        return frozen(WORK.view(work, name, self._dims))

    @property
    def dim(self) -> int:
        """m, the number of states."""
        return self._dim

    @property
    def period(self) -> int:
        """How many periods have been seen: the next one's place in a time-varying model."""
        return self._period

    @property
    def labels(self) -> Labels | None:
        """The pandas index and column names of the data that led here, if they had any."""
        return self._labels

    @property
    def mean(self) -> Array:
        """(m,), read-only."""
        return self._moment("mean") if self._vector[RESOLVED] else self._part("a")

    @property
    def cov(self) -> Array:
        """(m, m), read-only. While the state is `diffuse`, the finite part."""
        cov = self._moment("cov") if self._dim > 1 or self._holds_more else self._part("P")
        if not self._holds_more:
            return cov
        origin = _Origin(cov.shape, cov.dtype)
        origin[:], origin.state = cov, self
        return frozen(origin).view(np.ndarray)

    @property
    def _holds_more(self) -> bool:
        """Whether there is a factor or a diffuse part, which `cov` cannot show."""
        return bool(self._vector[FACTORED] or self._vector[RESOLVED] or self._vector[UNRESOLVED])

    @property
    def diffuse(self) -> bool:
        """Whether some combination of the states still has infinite variance."""
        return bool(self._vector[UNRESOLVED])

    @property
    def diffuse_cov(self) -> Array:
        """(m, m) P∞: the covariance is `cov` plus this times infinity."""
        first = int(self._vector[RESOLVED])
        loadings = self._part("A")[first : first + int(self._vector[UNRESOLVED])]
        return frozen(loadings.T @ loadings)

    @property
    def std(self) -> Array:
        """(m,) standard deviations, infinite for states that are still diffuse."""
        return np.where(np.diag(self.diffuse_cov) > 0, np.inf, np.sqrt(np.maximum(np.diag(self.cov), 0)))

    @property
    def factor(self) -> Array | None:
        """(m, m) upper triangular U with cov = U'U, if the filter carries one past the start; else None."""
        return self._part("P") if self._vector[FACTORED] and not self._vector[RESOLVED] else None

    def at(self, period: int) -> "State":
        """The same distribution, counted as following `period` periods, and without labels."""
        return State.from_vector(self._vector, self._dim, whole_number(period, "period", 0, 2**62))

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers that `from_dict` turns back into the same bits."""
        data: dict[str, Any] = {"period": self._period, "mean": self._part("a").tolist()}
        data["factor" if self._vector[FACTORED] else "cov"] = self._part("P").tolist()
        if self._vector[PRIMED]:
            data["at"] = "first"
        resolved = int(self._vector[RESOLVED])
        if count := resolved + int(self._vector[UNRESOLVED]):
            data["diffuse"] = {
                "loadings": self._part("A")[:count].tolist(),
                "equations": np.tril(self._part("L")[:resolved, :resolved]).tolist(),
                "estimates": self._part("theta")[:resolved].tolist(),
            }
        return data

    @classmethod
    def from_dict(cls, data: Any) -> "State":
        """The state that `to_dict` gave as `data`. An `InputError` if it is damaged."""
        if not isinstance(data, Mapping) or "mean" not in data or ("cov" in data) == ("factor" in data):
            raise InputError("a stored state is a map with `mean` and one of `cov` and `factor`")
        if (vector := _plain_vector(data)) is not None:
            return cls.from_vector(vector, len(data["mean"]), data["period"])
        mean = _mean(data["mean"])
        m, form = len(mean), "cov" if "cov" in data else "factor"
        spread = _finite(data[form], form, (m, m))
        if form == "cov" and (spread != spread.T).any():
            spread = checked_covariance(spread, "the state's cov")
        if form == "cov" and spread.diagonal().min() < -1e-8 * abs(spread).max():
            raise InputError("the state's cov has a negative variance")
        if form == "factor" and np.tril(spread, -1).any():
            raise InputError("the state's factor must be upper triangular")
        vector = state_vector(mean, spread, primed=data.get("at") == "first")
        vector[FACTORED] = form == "factor"
        if "diffuse" in data:
            _read_diffuse_part(data["diffuse"], vector, m)
        return cls.from_vector(vector, m, whole_number(data.get("period", 0), "the state's period", 0, 2**62))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, State) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self._period, *self._part("a").tolist()))

    def __repr__(self) -> str:
        return f"State(mean={self.mean}, std={self.std}, period={self._period})"


def _plain_vector(data: Mapping[str, Any]) -> Array | None:
    """For a stored state that is plainly sound. NumPy's checks would be a quarter of loading a fleet."""
    mean, cov, period = data["mean"], data.get("cov"), data.get("period")
    if not (len(data) == 3 and type(period) is int and 0 <= period < 2**62):
        return None
    if not (type(mean) is type(cov) is list and mean and len(mean) == len(cov)):
        return None
    if any(type(row) is not list or len(row) != len(mean) for row in cov):
        return None
    flat = [*mean, *chain.from_iterable(cov)]
    if set(map(type, flat)) != {float} or not math.isfinite(sum(flat)):
        return None
    if min(flat[len(mean) :: len(mean) + 1]) < 0 or list(map(list, zip(*cov, strict=True))) != cov:
        return None
    dims = (len(mean), 0, 0)
    vector, start = np.zeros(STATE.size(dims)), STATE.offset("a", dims)
    vector[start : start + len(flat)] = flat
    return vector


def _read_diffuse_part(part: Any, vector: Array, m: int) -> None:
    keys = ("loadings", "equations", "estimates")
    if not isinstance(part, Mapping) or not all(isinstance(part.get(key), list) for key in keys):
        raise InputError(f"a stored state's diffuse part needs the lists {', '.join(keys)}")
    count, resolved = len(part["loadings"]), len(part["estimates"])
    if not resolved <= count <= m:
        raise InputError("a stored state's diffuse part does not fit its mean")
    dims = (m, 0, 0)
    equations = _finite(part["equations"], "equations", (resolved, resolved))
    if (equations.diagonal() < 0).any():
        raise InputError("a stored state's diffuse part has a negative variance")
    STATE.view(vector, "A", dims)[:count] = _finite(part["loadings"], "loadings", (count, m))
    STATE.view(vector, "L", dims)[:resolved, :resolved] = equations
    STATE.view(vector, "theta", dims)[:resolved] = _finite(part["estimates"], "estimates", (resolved,))
    vector[RESOLVED], vector[UNRESOLVED] = resolved, count - resolved
