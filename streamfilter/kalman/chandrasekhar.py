"""The Chandrasekhar recursions wherever they apply, and the standard filter everywhere else."""

from collections.abc import Iterator

import numpy as np

from streamfilter.kalman.inputs import Call, record
from streamfilter.kernels.chandrasekhar import Recursion, run_chandrasekhar
from streamfilter.kernels.layout import (
    FACTORED,
    PRIMED,
    RESOLVED,
    STATE,
    SYSTEM,
    TOLERANCE,
    UNRESOLVED,
    Array,
)
from streamfilter.kernels.series import History

#: Fewer periods than this do not repay factorising the first change of P.
SHORTEST_RUN = 8
#: An eigenvalue of that change, as a share of P, below which it is rounding error.
NEGLIGIBLE = 2.0**-44


def _complete_runs(call: Call) -> Iterator[tuple[int, int, int]]:
    """First row, end and row of matrices of each long run of complete periods under the same matrices."""
    complete = np.isfinite(call.y).all(axis=1) & np.isfinite(call.exog).all(axis=1)
    rows = np.searchsorted(call.starts, call.period + np.arange(len(call.y)), side="right") - 1
    labels = np.where(complete, rows, -1)
    edges = np.flatnonzero(np.diff(labels, prepend=-2, append=-2))
    for i in np.flatnonzero(np.diff(edges) >= SHORTEST_RUN):
        if labels[edges[i]] >= 0:
            yield int(edges[i]), int(edges[i + 1]), int(labels[edges[i]])


def _low_rank(P: Array, following: Array) -> tuple[Array, Array]:
    """W and M with W' M W = following − P."""
    scale = np.sqrt(np.maximum(abs(P.diagonal()), abs(following.diagonal())))
    scale[scale == 0.0] = 1.0
    values, vectors = np.linalg.eigh((following - P) / np.outer(scale, scale))
    kept = abs(values) > NEGLIGIBLE
    return vectors.T[kept] * scale, np.diag(values[kept])


def _start(call: Call, row: Array) -> Recursion | None:
    """The first prediction and the first change of P; None unless that change has a low rank."""
    (m, p, _), vector = call.dims, call.vector
    c, T, W, Z, H = (SYSTEM.view(row, name, call.dims) for name in "cTWZH")
    a, P = (STATE.view(vector, name, call.dims) for name in "aP")
    if not vector[PRIMED]:
        a, P = c + T @ a, T @ P @ T.T + W
    G = Z @ P
    F = G @ Z.T + H
    try:
        loadings, middle = _low_rank(P, T @ (P - G.T @ np.linalg.solve(F, G)) @ T.T + W)
    except np.linalg.LinAlgError:
        return None
    rank = len(middle)
    if rank > max(p, m // 2):
        return None
    carried = (c[None], T.T, Z.T, a[None], P, G, F, loadings, middle)
    scratch = ((1, p), (p, p), (p, m), (p, m), (1, m), (m, m), (1, p), (1, p))
    shapes = (*scratch, (rank, p), (p, rank), (p, rank), (rank, m))
    return Recursion(*(np.array(part, order="C") for part in carried), *map(np.zeros, shapes))


def _tidy(covs: Array) -> None:
    """Undo what rounding did to the symmetry and to variances of zero."""
    covs[:] = (covs + covs.mT) / 2
    variances = np.einsum("...ii->...i", covs)
    np.maximum(variances, 0.0, out=variances)


def _run(call: Call, history: History, start: int, stop: int, row: Array) -> bool:
    """Filter these rows, or return False with the state as it was."""
    recursion = _start(call, row)
    if recursion is None:
        return False
    d, B = (SYSTEM.view(row, name, call.dims) for name in "dB")
    y, part = call.y[start:stop], History(*(array[start:stop] for array in history))
    rows = History(
        *(array.reshape(len(array), 1, array.shape[1]) if array.ndim == 2 else array for array in part)
    )
    if not run_chandrasekhar(recursion, (y - d - call.exog[start:stop] @ B)[:, None].copy(), rows):
        return False
    if not (np.isfinite(recursion.filtered_a).all() and np.isfinite(recursion.filtered_P).all()):
        return False
    for covs in (part.predicted_cov, part.filtered_cov, part.expected_cov, recursion.filtered_P):
        _tidy(covs)
    part.expected[:] = y[: len(part.expected)] - part.expected
    call.vector[PRIMED] = 0.0
    STATE.view(call.vector, "a", call.dims)[:] = recursion.filtered_a[0]
    STATE.view(call.vector, "P", call.dims)[:] = recursion.filtered_P
    return True


def record_chandrasekhar(call: Call, history: History) -> int:
    """As `record`. Returns how many periods the Chandrasekhar recursions took."""
    design_varies = (SYSTEM.view(call.rows[0], "G", call.dims) >= 0).any()
    steered = SYSTEM.view(call.rows[0], "steers", call.dims).any()
    applies = call.y.dtype == np.float64 and not (design_varies or steered or call.work[TOLERANCE])
    done = taken = 0
    for start, stop, index in _complete_runs(call) if applies else ():
        if done < start:
            record(call, history, done, start)
        done, stride = start, 1
        while done < stop and call.vector[[FACTORED, RESOLVED, UNRESOLVED]].any():
            record(call, history, done, min(done + stride, stop))
            done, stride = min(done + stride, stop), 1 + (done - start) // 4
        with np.errstate(all="ignore"):
            if stop - done >= SHORTEST_RUN and _run(call, history, done, stop, call.rows[index]):
                done, taken = stop, taken + stop - done
    if done < len(call.y):
        record(call, history, done)
    return taken
