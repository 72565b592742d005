"""A call of the filter loops: its arguments, checked and in the kernels' form, and room for its results."""

from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from streamfilter.errors import InputError, NumericalError
from streamfilter.kalman.data import Data, on_local_dates, read_data
from streamfilter.kernels.layout import KEEP_FACTOR, TOLERANCE, UNIVARIATE, WORK, Array, Dims
from streamfilter.kernels.series import History, run_history
from streamfilter.model.arrays import REAL
from streamfilter.model.model import Model
from streamfilter.model.state import State
from streamfilter.model.system import System

METHODS = ("standard", "square_root", "univariate", "chandrasekhar")
HISTORIES = (
    "predicted.mean",
    "predicted.cov",
    "filtered.mean",
    "filtered.cov",
    "innovations",
    "innovation_cov",
    "standardized",
)


def refuse_infinities(**arrays: Array) -> None:
    for name, array in arrays.items():
        if np.isinf(array).any():
            row = np.isinf(array).any(axis=1).argmax()
            raise InputError(f"{name} is infinite in row {row}; use NaN for a missing value")


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a Model, not {type(model).__name__}")
    return model


def discrete_system(model: Model) -> System:
    if require_model(model).family.continuous:
        raise InputError("a continuous model needs the times of its readings; use model.observed_at(times)")
    return model.system


def starting_state(model: Model, state: State | None, periods: int) -> State:
    """The state to go on from, once it is clear that the model covers that many more periods."""
    system = discrete_system(model)
    if state is None:
        state = model.initial_state
    elif not isinstance(state, State):
        raise InputError(f"state must be a State, such as a result's `.state`, not {type(state).__name__}")
    elif state.dim != system.dims[0]:
        raise InputError(f"the state has {state.dim} entries and the model {system.dims[0]}; they must agree")
    if system.periods is not None and state.period + periods > system.periods:
        raise InputError(
            f"the time-varying matrices cover {system.periods} periods, not {state.period + periods}; "
            "extend them, or pass state.at(0) with a model of just the new periods"
        )
    return state


class Call(NamedTuple):
    """The arguments of the filter loops. `vector` is a copy that they change."""

    rows: Array
    starts: Array
    period: int
    vector: Array
    y: Array
    exog: Array
    work: Array
    dims: Dims
    data: Data
    model: Model  # as these periods see it

    def state(self) -> State:
        """The state after the loop has run."""
        return State.from_vector(self.vector, self.dims[0], self.period + len(self.y), self.data.labels)

    def fail(self, row: int) -> NoReturn:
        """Say why a loop stopped at this row of y."""
        refuse_infinities(y=self.y[: row + 1], exog=self.exog[: row + 1])
        raise NumericalError(
            f"the filter overflowed by row {max(row, 0)}; rescale the data, or check the transition"
        )


def prepare(
    model: Model,
    y: Any,
    state: State | None,
    exog: Any,
    method: str = "standard",
    tolerance: float = 0.0,
    dtype: Any = None,
    control: Any = None,
    ahead: bool = False,
) -> Call:
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)} or a filter object, not {method!r}")
    if not (isinstance(tolerance, REAL) and 0.0 <= tolerance < np.inf):
        raise InputError(f"tolerance must be a variance, 0 or more, not {tolerance!r}")
    system = discrete_system(model)
    if isinstance(state, State):
        data = read_data(model, y, exog, control, state.period, state.labels, ahead)
    else:
        data = read_data(model, y, exog, control, ahead=ahead)
    values, inputs = data.y, data.exog
    state = starting_state(model, state, len(values))
    if data.labels is not None:
        model = on_local_dates(model, data.labels, state.period, len(values), state.period)
        system = model.system
    dims, rows, vector = system.dims, system.rows, state.vector(method)
    kind = np.float64 if dtype is None else _float_type(dtype)
    if kind is not np.float64 or vector.itemsize != 8:
        with np.errstate(over="ignore"):
            rows, vector, values, inputs = (array.astype(kind) for array in (rows, vector, values, inputs))
    work = np.zeros(WORK.size(dims), kind)
    if tolerance or method != "standard":
        work[KEEP_FACTOR] = method == "square_root"
        work[UNIVARIATE], work[TOLERANCE] = method == "univariate", tolerance
    return Call(rows, system.starts, state.period, vector, values, inputs, work, dims, data, model)


def _float_type(dtype: Any) -> Any:
    try:
        kind = np.dtype(dtype).type
    except TypeError:
        kind = None
    if kind not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}")
    return kind


def empty_history(call: Call, keep: Iterable[str] | str | None = None) -> History:
    """Room for the histories in `keep`, where "predicted" and "filtered" stand for both their moments."""
    kept: set[str] = set()
    if isinstance(keep, str) or not isinstance(keep, Iterable):
        keep = HISTORIES if keep is None else [keep]
    for wanted in keep:
        matches = {name for name in HISTORIES if wanted in (name, name.partition(".")[0])}
        if not matches:
            raise InputError(
                f"keep cannot hold {wanted!r}; choose from predicted, filtered, {', '.join(HISTORIES)}"
            )
        kept |= matches
    (n, p), m, kind = call.y.shape, call.dims[0], call.y.dtype
    shapes = ((m,), (m, m), (m,), (m, m), (p,), (p, p), (p,))
    arrays: list[Array] = [
        np.empty((n * (name in kept), *shape), kind) for name, shape in zip(HISTORIES, shapes, strict=True)
    ]
    arrays += [np.zeros((n, p), bool), np.empty(n, kind), np.zeros(n, bool), np.zeros(n, bool)]
    return History(*arrays)


def record(call: Call, history: History, start: int = 0, stop: int | None = None) -> None:
    """Filter rows `start` to `stop` of the call into the same rows of `history`."""
    y, part = call.y[start:stop], History(*(array[start:stop] for array in history))
    exog = call.exog[start:stop]
    done = run_history(
        call.rows, call.starts, call.period + start, call.vector, y, exog, part, call.work, call.dims
    )
    if done < len(y):
        call.fail(start + done)
