"""`update`, `filter` and `loglik`: one recursion, with more or less of it kept."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamfilter.errors import InputError, NumericalError
from streamfilter.kalman.chandrasekhar import record_chandrasekhar
from streamfilter.kalman.data import on_local_dates
from streamfilter.kalman.inputs import Call, empty_history, prepare, record, starting_state
from streamfilter.kalman.own_filter import Filter, run_own_filter
from streamfilter.kalman.results import Filtered, Update
from streamfilter.kernels.gaps import skip_periods
from streamfilter.kernels.layout import WORK, Array
from streamfilter.kernels.series import History, run_likelihood
from streamfilter.model.arrays import whole_number
from streamfilter.model.model import Model
from streamfilter.model.state import State

Method = str | Filter


def _name(method: Method) -> str:
    """The built-in method whose form of the state this one uses."""
    if isinstance(method, str):
        return method
    if isinstance(method, type) or not isinstance(method, Filter):
        raise InputError("method must be a name, or an object with step(period, mean, cov, y)")
    return "standard"


def _history(call: Call, method: Method, keep: Iterable[str] | str | None) -> History:
    history = empty_history(call, keep)
    if method == "chandrasekhar":
        record_chandrasekhar(call, history)
    elif isinstance(method, str):
        record(call, history)
    else:
        run_own_filter(method, call, history)
    return history


def _terms(call: Call, method: Method) -> Array:
    if method == "chandrasekhar" or not isinstance(method, str):
        return _history(call, method, ()).loglik
    rows, starts, period, vector, y, exog, work, dims, _, _ = call
    terms = np.empty(len(y), y.dtype)
    done = run_likelihood(rows, starts, period, vector, y, exog, terms, work, dims)[0]
    if done < len(y):
        call.fail(done)
    return terms


def _presample(presample: int, call: Call) -> int:
    return presample and call.data.presample(presample)


def _skip(model: Model, state: State | None, gap: int, method: str) -> State:
    state = starting_state(model, state, whole_number(gap, "gap", 0, 2**62))
    model = on_local_dates(model, state.labels, state.period, gap, state.period)
    system, vector = model.system, state.vector(method).astype(float)
    work = np.zeros(WORK.size(system.dims))
    first, stop = state.period, state.period + gap
    changes = system.starts[(system.starts > first) & (system.starts < stop)].tolist()
    for start, end in zip([first, *changes], [*changes, stop], strict=True):
        skip_periods(system.rows[system.row_indices(start, 1)[0]], vector, end - start, work, system.dims)
    if not np.isfinite(vector).all():
        raise NumericalError(f"the state overflowed in a gap of {gap} periods; the transition is explosive")
    return State.from_vector(vector, state.dim, stop, state.labels)


def update(
    model: Model,
    y: Any,
    state: State | None = None,
    exog: Any = None,
    method: Method = "standard",
    *,
    gap: int = 0,
    tolerance: float = 0.0,
    dtype: Any = None,
    control: Any = None,
) -> Update:
    """Take in one or more periods, and keep only the last state.

    Args:
        gap: How many periods without data come before `y`. They cost O(log gap).

    `model`, `y`, `state`, `exog`, `method`, `tolerance`, `dtype`, `control` and the errors are as
    in `filter`.

    Returns:
        The new state, and each row's log-likelihood.

    Example:
        >>> model = sf.local_level().with_params({"obs_var": 2.0, "level_var": 1.0})
        >>> sf.update(model, 14.0, sf.State(10.0, 1.0)).state  # prediction and reading weigh the same
        State(mean=[12.], std=[1.], period=1)
    """
    if gap:
        state = _skip(model, state, gap, _name(method))
    call = prepare(model, y, state, exog, _name(method), tolerance, dtype, control)
    terms = _terms(call, method)
    return Update(call.state(), terms if call.data.rows is None else call.data.given(terms, fill=0))


def filter(
    model: Model,
    y: Any,
    state: State | None = None,
    exog: Any = None,
    method: Method = "standard",
    presample: int = 0,
    *,
    keep: Iterable[str] | str | None = None,
    tolerance: float = 0.0,
    dtype: Any = None,
    control: Any = None,
) -> Filtered:
    """Run the Kalman filter over n periods, and keep each period's moments.

    Args:
        model: A discrete model with every parameter set.
        y: (n, p) array, list, or pandas or polars object. A flat one is n periods if p is 1, else one
            period. NaN is missing, value by value. Dated rows go by date, and named columns by name.
        state: The state to go on from; by default the model's start.
        exog: (n, k) regressors. A NaN makes its period missing.
        method: "standard", "square_root", "univariate", "chandrasekhar", or a `Filter`.
        presample: How many of the earliest rows are filtered but left out of the result.
        keep: Which histories, by default all: "predicted" and "filtered", or just their ".mean" or
            ".cov"; "innovations"; "innovation_cov"; "standardized".
        tolerance: A value whose forecast variance is at most this counts as known in advance.
        dtype: float64, the default, or float32.
        control: (n, q) known inputs. Each row moves the state into its own period, before y is seen.

    Returns:
        The histories, with a row for each row of `y`, and the state after the last period.

    Raises:
        InputError: The model has unknowns, a shape or a label does not fit, or a value is infinite.
        NumericalError: The filter overflowed.

    Example:
        >>> model = sf.local_level().with_params({"obs_var": 1.0, "level_var": 0.0})
        >>> sf.filter(model, [2.0, 4.0, np.nan, 9.0]).filtered.mean[:, 0]  # the running mean
        array([2., 3., 3., 5.])
    """
    call = prepare(model, y, state, exog, _name(method), tolerance, dtype, control)
    first, data = _presample(presample, call), call.data
    whole = _history(call, method, keep)
    if data.rows is None:
        periods = History(*(array[first:] for array in whole))
        return Filtered(call.state(), model.state_names, periods, call.y[first:].copy(), data.labels)
    rows = [
        data.given(array, presample, np.nan if array.ndim > 1 and array.dtype != bool else 0)
        if len(array) == len(call.y)
        else array
        for array in whole
    ]
    y, state = data.given(call.y, presample), call.state()
    labels = data.given_labels(state.period - len(y), presample)
    return Filtered(state, model.state_names, History(*rows), y, labels, data.time_order(presample))


def loglik(
    model: Model,
    y: Any,
    state: State | None = None,
    exog: Any = None,
    method: Method = "standard",
    presample: int = 0,
    *,
    tolerance: float = 0.0,
    dtype: Any = None,
    control: Any = None,
) -> float:
    """The exact diffuse log-likelihood of the periods after the presample, with −½ log 2π for each value.

    `model`, `y`, `state`, `exog`, `method`, `presample`, `tolerance`, `dtype`, `control` and the errors
    are as in `filter`.
    """
    call = prepare(model, y, state, exog, _name(method), tolerance, dtype, control)
    first = _presample(presample, call)
    return float(np.add.reduce(_terms(call, method)[first:], dtype=float))
