"""The filter's likelihood loop, run for many parameter values and series in one call."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamfilter.kernels.jit import kernel
from streamfilter.kernels.layout import UNIVARIATE, WORK, Array, Dims
from streamfilter.kernels.likelihood import run_likelihood

_VECTOR, _TABLE = types.float64[::1], types.float64[:, ::1]
_DIMS = types.UniTuple(types.intp, 3)
_ARGUMENTS = (_TABLE, types.int64[::1], types.intp, _VECTOR, _TABLE, _TABLE, _VECTOR, _VECTOR, _DIMS)
_RESULT = types.Tuple((types.intp, types.float64, types.float64, types.intp))


class Affine(NamedTuple):
    """A system's rows and then its starting state, as one vector that is affine in the parameters.

    Entry `places[i]` is that of `base` plus `weights[i]` times parameter `parameters[i]`.
    """

    base: Array
    places: Array
    parameters: Array
    weights: Array
    starts: Array
    period: int
    width: int

    @classmethod
    def of(cls, base: Array, slopes: Array, starts: Array, period: int, width: int) -> "Affine":
        parameters, places = (np.ascontiguousarray(index) for index in np.nonzero(slopes))
        return cls(base, places, parameters, slopes[parameters, places], starts, period, width)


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
    affine: tuple[Array, Array, Array, Array, Array, int, int],
    values: Array,
    spans: Array,
    y: Array,
    exog: Array,
    room: tuple[Array, Array, Array, Array, Array],
    sums: Array,
    dims: Dims,
) -> None:
    base, places, parameters, weights, starts, first_period, _ = affine
    flat, rows, state, no_terms, work = room
    for point in range(len(values)):
        for i in range(len(flat)):
            flat[i] = base[i]
        for i in range(len(places)):
            flat[places[i]] += weights[i] * values[point, parameters[i]]
        for part in range(2):
            first, stop = spans[point, part], spans[point, part + 1]
            if first == stop:
                continue
            period = first_period + first - spans[point, 0]
            arguments = (rows, starts, period, state, y[first:stop], exog[first:stop], no_terms, work, dims)
            done, loglik, squares, degrees = _run_at(loop, arguments)
            if done < stop - first:
                sums[point, 0] = -math.inf
                break
            if part == 1:
                sums[point, 0], sums[point, 1], sums[point, 2] = loglik, squares, degrees


def sweep(
    affine: Affine, values: Array, spans: Array, y: Array, exog: Array, dims: Dims, univariate: bool
) -> Array:
    """For each row of `values`: the log-likelihood, the sum of v'F⁻¹v and its degrees of freedom.

    The same row of `spans` says where in y its series starts, where its presample ends, and where it ends.
    """
    flat, work = np.empty(len(affine.base)), np.zeros(WORK.size(dims))
    work[UNIVARIATE] = univariate
    split = len(affine.starts) * affine.width
    room = (flat, flat[:split].reshape(-1, affine.width), flat[split:], flat[:0], work)
    sums = np.zeros((len(values), 3))
    _sweep(_loop_address(), tuple(affine), np.ascontiguousarray(values), spans, y, exog, room, sums, dims)
    return sums


def compile_sweep() -> None:
    """Compile now, so that threads and processes do not each wait for it or do it again."""
    nothing, dims = np.zeros((0, 0)), (1, 1, 0)
    affine = Affine.of(np.zeros(1), nothing, np.zeros(1, dtype=np.int64), 0, 1)
    sweep(affine, nothing, np.zeros((0, 3), dtype=np.int64), nothing, nothing, dims, False)
