"""The filter's likelihood loop, run for many parameter values and series in one call."""

import math
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.abreast import find_pairs, finish
from streamfilter.compile.jit import inline, kernel
from streamfilter.compile.primitives import by_address
from streamfilter.kernels.arithmetic import SAFE_CANCELLATION
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.layout import (
    FACTORED,
    KEEP_FACTOR,
    PRIMED,
    STATE,
    SYSTEM,
    UNIVARIATE,
    WORK,
    Array,
    Dims,
)
from streamfilter.kernels.series import run_likelihood

_loop_address, _run_loop = by_address(
    run_likelihood,
    "Tuple((intp, f8, f8, intp))"
    "(f8[:, ::1], i8[::1], intp, f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[::1], UniTuple(intp, 3))",
)

#: Beyond this many states, eight covariance matrices no longer fit in the processor's cache.
MOST_STATES_ABREAST = 64


class Systems(NamedTuple):
    """A system's `rows` (points, K, width) and starting `states` (points, size) at several points."""

    rows: Array
    states: Array
    starts: Array
    period: int


class Data(NamedTuple):
    """Series laid end to end: y (n, p) and exog (n, k)."""

    y: Array
    exog: Array
    dims: Dims
    univariate: bool


@inline
def _is_settled(row: Array, state: Array, dims: Dims) -> bool:
    """Whether the textbook recursion may take over, for one observed value.

    The core also keeps a factor for the sake of a state whose own shock is tiny beside what it gets from
    others, as in a quarter wave. The likelihood needs it only while the states dwarf an innovation.
    """
    if is_augmented(state) or state[PRIMED] != 0.0:
        return False
    for j in range(dims[2] if state[FACTORED] != 0.0 else 0):
        if SYSTEM.G(row, dims)[j, 0] >= 0.0:  # its weight is not in Z, and may have any size
            return False
    Z, W, U = SYSTEM.Z(row, dims), SYSTEM.W(row, dims), STATE.P(state, dims)
    least, terms = SYSTEM.H(row, dims)[0, 0], 0.0
    for i in range(dims[0] if state[FACTORED] != 0.0 else 0):
        for j in range(dims[0]):
            least += Z[0, i] * W[i, j] * Z[0, j]
            terms += U[i, j] * U[i, j] * (1.0 + Z[0, j] * Z[0, j])
    return bool(terms <= SAFE_CANCELLATION * least)


@kernel
def _sweep(
    loop: int, systems: Any, spans: Array, data: Any, work: Array, only_start: bool, sums: Array
) -> None:
    """With `only_start`, stop once the diffuse start is over. Leaves in `spans[:, 1]` where it stopped."""
    rows, states, starts, first_period = systems
    y, exog, dims, _ = data
    for point in range(len(states)):
        state, t, counted, end = states[point], spans[point, 0], spans[point, 1], spans[point, 2]
        while t < end and (t < counted or not (only_start and _is_settled(rows[point, 0], state, dims))):
            stop = counted if t < counted else min(t + 1 + dims[0] // 3, end) if only_start else end
            period = first_period + t - spans[point, 0]
            arguments = (rows[point], starts, period, state, y[t:stop], exog[t:stop], work[:0], work, dims)
            done, loglik, squares, degrees = _run_loop(loop, arguments)
            if done < stop - t:
                sums[point, 0], stop = -math.inf, end
            elif t >= counted:
                sums[point, 0] += loglik
                sums[point, 1] += squares
                sums[point, 2] += degrees
            t = stop
        spans[point, 1] = t


def _run_core(systems: Systems, spans: Array, data: Data, only_start: bool) -> tuple[Array, Array, Array]:
    work, sums = np.zeros(WORK.size(data.dims)), np.zeros((len(spans), 3))
    work[UNIVARIATE], work[KEEP_FACTOR] = data.univariate, systems.states[0, FACTORED]
    systems, spans = systems._replace(states=systems.states.copy()), spans.copy()
    _sweep(_loop_address(), tuple(systems), spans, tuple(data), work, only_start, sums)
    return sums, systems.states, spans[:, 1:]


def sweep(systems: Systems, spans: Array, data: Data, exact: bool = False) -> Array:
    """At each point: the log-likelihood, the sum of v'F⁻¹v and its degrees of freedom.

    The point's row of `spans` says where its series starts, where its presample ends, and where it ends.
    Unless `exact`, the last digits may differ from those of `loglik`.
    """
    (m, p, _), constant = data.dims, len(systems.starts) == 1
    abreast = p == 1 and m <= MOST_STATES_ABREAST and constant and not (exact or systems.states[0, FACTORED])
    abreast = abreast and not (data.dims[2] and SYSTEM.view(systems.rows[0], "steers", data.dims).any())
    sums, states, rest = _run_core(systems, spans, data, abreast)
    if len(open_ := np.flatnonzero(rest[:, 0] < rest[:, 1])):
        if len(factored := np.flatnonzero(states[:, FACTORED])):
            P = STATE.view(states, "P", data.dims)
            P[factored] = P[factored].swapaxes(1, 2) @ P[factored]
        sums[open_] += finish(
            systems.rows[open_, 0], states[open_], rest[open_], data.y, data.exog, data.dims
        )
        if len(again := np.flatnonzero(np.isnan(sums[:, 0]))):
            doubted = systems._replace(rows=systems.rows[again], states=systems.states[again])
            sums[again] = _run_core(doubted, spans[again], data, False)[0]
    return sums


def compile_sweep(transition: Array | None = None, loop: bool = True) -> None:
    """Compile now, so that threads and processes do not each wait for it or do it again.

    It is the loop that suits a model with this `transition`, or without one the structures of "auto".
    Without `loop`, it is all but the filter's own likelihood loop.
    """
    dims, joined = (3, 1, 0), transition is not None and find_pairs(transition != 0) is None
    systems = Systems(np.zeros((1, 1, SYSTEM.size(dims))), np.zeros((1, STATE.size(dims))), np.array([0]), 0)
    SYSTEM.view(systems.rows, "H", dims)[:] = 1.0
    SYSTEM.view(systems.rows, "T", dims)[:] = joined
    data = Data(np.zeros((4, 1)), np.zeros((4, 0)), dims, False)
    if loop:
        sweep(systems, np.array([[0, 0, 4]]), data)
    else:
        finish(systems.rows[:, 0], systems.states, np.array([[0, 4]]), data.y, data.exog, dims)
        _sweep(0, tuple(systems), np.zeros((1, 3), int), tuple(data), np.zeros(0), False, np.zeros((1, 3)))
