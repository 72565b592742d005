"""The filter's likelihood loop, run for many parameter values and series in one call."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from offline.estimation.abreast import finish
from streamfilter.compile.jit import kernel
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.layout import FACTORED, PRIMED, UNIVARIATE, WORK, Array, Dims
from streamfilter.kernels.likelihood import run_likelihood
from streamfilter.model.families.structural import local_level

_VECTOR, _TABLE = types.float64[::1], types.float64[:, ::1]
_DIMS = types.UniTuple(types.intp, 3)
_ARGUMENTS = (_TABLE, types.int64[::1], types.intp, _VECTOR, _TABLE, _TABLE, _VECTOR, _VECTOR, _DIMS)
_RESULT = types.Tuple((types.intp, types.float64, types.float64, types.intp))


#: Beyond this many states, eight covariance matrices no longer fit in the processor's cache.
MOST_STATES_ABREAST = 64


class Systems(NamedTuple):
    """A system's `rows` (points, K, width) and starting `states` (points, size) at several points."""

    rows: Array
    states: Array
    starts: Array
    period: int


class Data(NamedTuple):
    """Series laid end to end."""

    y: Array
    exog: Array
    dims: Dims
    univariate: bool


@cache
def _loop_address() -> int:
    """Calling the loop by its address spares compiling a second copy of it, which takes seconds."""
    dispatcher: Any = run_likelihood
    dispatcher.compile(_ARGUMENTS)
    compiled = dispatcher.overloads[_ARGUMENTS]
    if tuple(compiled.signature.return_type) != tuple(_RESULT):
        raise TypeError(f"run_likelihood returns {compiled.signature.return_type}, not {_RESULT}")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _call_loop(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        convention = context.call_conv
        loop = builder.inttoptr(given[0], convention.get_function_type(_RESULT, _ARGUMENTS).as_pointer())
        unpacked = cgutils.unpack_tuple(builder, given[1])
        return convention.call_function(builder, loop, _RESULT, _ARGUMENTS, unpacked)[1]

    return _RESULT(types.intp, types.Tuple(_ARGUMENTS)), generate


_run_at: Any = intrinsic(_call_loop)


@kernel
def _sweep(
    loop: int,
    systems: tuple[Array, Array, Array, int],
    spans: Array,
    y: Array,
    exog: Array,
    work: Array,
    only_start: bool,
    sums: Array,
    dims: Dims,
) -> None:
    """With `only_start`, stop once the diffuse start is over. Leaves in `spans[:, 1]` where it stopped."""
    rows, states, starts, first_period = systems
    for point in range(len(states)):
        state, t, counted, end = states[point], spans[point, 0], spans[point, 1], spans[point, 2]
        while t < end and (t < counted or not only_start or is_augmented(state) or state[PRIMED] != 0.0):
            stop = counted if t < counted else min(t + 1 + dims[0] // 3, end) if only_start else end
            period = first_period + t - spans[point, 0]
            arguments = (rows[point], starts, period, state, y[t:stop], exog[t:stop], work[:0], work, dims)
            done, loglik, squares, degrees = _run_at(loop, arguments)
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
    work[UNIVARIATE] = data.univariate
    states, spans = systems.states.copy(), spans.copy()
    given = (systems.rows, states, systems.starts, systems.period)
    _sweep(_loop_address(), given, spans, data.y, data.exog, work, only_start, sums, data.dims)
    return sums, states, spans[:, 1:]


def sweep(systems: Systems, spans: Array, data: Data, exact: bool = False) -> Array:
    """At each point: the log-likelihood, the sum of v'F⁻¹v and its degrees of freedom.

    The point's row of `spans` says where its series starts, where its presample ends, and where it ends.
    Unless `exact`, the last digits may differ from those of `loglik`.
    """
    (m, p, _), constant = data.dims, len(systems.starts) == 1
    abreast = p == 1 and m <= MOST_STATES_ABREAST and constant and not (exact or systems.states[0, FACTORED])
    sums, states, rest = _run_core(systems, spans, data, abreast)
    if len(open_ := np.flatnonzero(rest[:, 0] < rest[:, 1])):
        sums[open_] += finish(
            systems.rows[open_, 0], states[open_], rest[open_], data.y, data.exog, data.dims
        )
        if len(again := np.flatnonzero(np.isnan(sums[:, 0]))):
            doubted = systems._replace(rows=systems.rows[again], states=systems.states[again])
            sums[again] = _run_core(doubted, spans[again], data, False)[0]
    return sums


def compile_sweep() -> None:
    """Compile now, so that threads and processes do not each wait for it or do it again."""
    system = local_level().with_params([1.0, 1.0]).system
    systems = Systems(system.rows[None], system.initial[None], system.starts, 0)
    sweep(systems, np.array([[0, 0, 4]]), Data(np.zeros((4, 1)), np.zeros((4, 0)), system.dims, False))
