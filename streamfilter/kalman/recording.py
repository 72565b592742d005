"""Running the filter loop that keeps histories."""

from collections.abc import Iterable

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kalman.inputs import Call
from streamfilter.kernels.layout import Array
from streamfilter.kernels.series import History, run_history

HISTORIES = (
    "predicted.mean",
    "predicted.cov",
    "filtered.mean",
    "filtered.cov",
    "innovations",
    "innovation_cov",
    "standardized",
)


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
