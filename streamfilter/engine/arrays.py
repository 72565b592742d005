"""The engine's step with arrays in and out, for callers who hold numbers rather than messages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.engine.decode.readings import Readings, on_model_scale
from streamfilter.engine.form import Form
from streamfilter.engine.layout import AT, GAP, NO_TICK, STATUS, Floats, Index, Ints, Report
from streamfilter.engine.model_group import Settings
from streamfilter.engine.outcome import INVALID_VALUE, STATUSES, Rejection
from streamfilter.engine.step.reading import report_p_values
from streamfilter.errors import InputError, Problem, Problems
from streamfilter.model.arrays import numbers
from streamfilter.model.clock.times import MAX_STEP


@dataclass(frozen=True, eq=False)
class Steps:
    """The results of `Engine.step`, one row for each of the n readings that it accepted.

    `steps[name]` is that field of every result as an array, with NaN for null: `status`, `tick`, `gap`,
    `loglik` and `p_value` are (n,), `state` is (n, m), `expected` is (n, p), and `forecast` is
    (n, horizon, p). A numeric field that the options leave out raises KeyError, as does an unknown name.

    Attributes:
        sources: (n,) the position of each row among the keys.
        rejections: The readings that were not accepted, in order.
    """

    sources: Index
    rejections: list[Rejection]
    _form: Form
    _report: Report

    def __getitem__(self, name: str) -> Any:
        notes = self._report.notes
        if name == "status":
            return np.array(STATUSES)[notes[:, STATUS]]
        if name in ("tick", "gap"):
            return notes[:, AT if name == "tick" else GAP]
        if name not in self._form.chosen:
            raise KeyError(name)
        if name == "p_value":
            report_p_values(self._report.scores, self._report.numbers, self._form.offsets.p_value)
        return self._form.view(self._report.numbers, name)


def array_readings(
    count: int,
    y: ArrayLike,
    ticks: ArrayLike | None,
    exog: ArrayLike | None,
    control: ArrayLike | None,
    settings: Settings,
    horizon: int,
) -> tuple[Readings, Problems]:
    """What `Decoder` makes of messages, for arrays."""
    m, p, k = settings.dims
    values = _table(y, "y", count, p)
    q = 0 if control is None else settings.controls
    regressors = _table(np.empty((count, 0)) if exog is None else exog, "exog", count, k - q)
    if control is not None:
        regressors = np.hstack([regressors, _table(control, "control", count, q)])
    problems: Problems = {}
    for name, array in (("y", values), ("exog", regressors)):
        if (infinite := np.isinf(array)).any():
            problem = Problem(INVALID_VALUE, f"{name} is infinite: use NaN for a missing value")
            problems |= dict.fromkeys(np.flatnonzero(infinite.any(axis=1)).tolist(), problem)
    readings = plain_readings(_ticks(ticks, count, settings), values, regressors, m, horizon)
    fields = None
    if settings.schema.gathering.counter and np.asarray(y).dtype.kind in "iu":  # large totals stay exact
        names, whole = settings.schema.values, np.asarray(y).reshape(count, p)
        fields = dict(zip(names, whole.T.tolist() if len(names) == p else [whole.tolist()], strict=True))
    return on_model_scale(readings, settings.schema, problems, fields), problems


def plain_readings(ticks: Ints, y: Floats, exog: Floats, state_dim: int, horizon: int) -> Readings:
    """Without any of the optional arrays."""
    p, k = y.shape[1], exog.shape[1]
    optional = np.empty((0, p, p)), np.empty((0, p, state_dim)), np.empty((0, horizon, k))
    return Readings([], ticks, y, exog, np.empty(0, np.int64), *optional)


def _table(given: ArrayLike, name: str, count: int, width: int) -> Floats:
    array = numbers(given, name)
    if array.shape != (count, width) and not (width == 1 and array.shape == (count,)):
        raise InputError(f"{name} has shape {array.shape}; it needs ({count}, {width}): a row per key")
    return np.ascontiguousarray(array, np.float64).reshape(count, width)


def _ticks(given: ArrayLike | None, count: int, settings: Settings) -> Ints:
    if given is None and settings.schema.clock.continuous:
        raise InputError("a continuous model needs ticks: pass each reading's time in microseconds")
    if given is None and settings.schema.gathering.combine:
        raise InputError("a model with combine needs ticks: pass the period that each reading falls within")
    if given is None:
        return np.full(count, NO_TICK)
    ticks = np.asarray(given)
    if ticks.dtype.kind not in "iu" or ticks.shape not in ((), (count,)):
        raise InputError(f"ticks must be one whole number, or {count} of them")
    if not -MAX_STEP < ticks.min() <= ticks.max() < MAX_STEP:
        raise InputError(f"ticks must lie within ±{MAX_STEP}")
    return np.full(count, ticks, np.int64)
