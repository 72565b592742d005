"""Operations for compiled code that Numba would compile poorly.

The definitions here say what each does, and are the plain fallback. The tuned build replaces each by the
function of the same name in `tuned/intrinsics.py`, which gives the same bits.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from streamfilter.compile import TUNED
from streamfilter.compile.jit import Function, inline

if TUNED:
    from streamfilter.compile.tuned import intrinsics

Array = NDArray[Any]
Dims = tuple[int, int, int]
#: A sum of products of at most two of m, p, k and digits: ["mm", "p2"] is m² + 2p.
Size = Sequence[str]

#: How many floats a pack holds. In the fallback a pack is a float.
WIDTH = intrinsics.WIDTH if TUNED else 1
#: Each primitive's source, for `tuned/interpreter.py`.
DEFINITIONS: dict[Any, Any] = {}


def _replaceable(function: Function) -> Function:
    return cast(Function, getattr(intrinsics, function.__name__)) if TUNED else function


def _primitive(function: Function) -> Function:
    primitive = _replaceable(function) if TUNED else inline(function)
    DEFINITIONS[primitive] = function
    return primitive


# Row operations. The arrays are contiguous and do not partly overlap. `source` is at least as long as
# `target`. Weights are first rounded to the precision of `target`.


@_primitive
def flattened(array: Array) -> Array:
    """A contiguous array as one long row, without a copy."""
    return as_strided(array, (array.size,), (array.itemsize,))


@_primitive
def copy_array(target: Array, source: Array) -> None:
    """target ← source, for arrays of any number of axes."""
    into, given = flattened(target), flattened(source)
    for j in range(len(into)):
        into[j] = given[j]


@_primitive
def set_scaled(target: Array, source: Array, weight: float) -> None:
    """target ← source · weight."""
    for j in range(len(target)):
        target[j] = source[j] * target.dtype.type(weight)


@_primitive
def add_scaled(target: Array, source: Array, weight: float) -> None:
    """target ← target + source · weight."""
    for j in range(len(target)):
        target[j] += source[j] * target.dtype.type(weight)


@_primitive
def add_outer(target: Array, source: Array, factor: float) -> None:
    """target (m, m) ← target + (source source') · factor."""
    for i in range(len(target)):
        for j in range(len(target)):
            target[i, j] += source[j] * source[i] * target.dtype.type(factor)


@_primitive
def combine_rows(target: Array, rows: Array, weights: Array, first: int, stop: int) -> None:
    """target ← Σ rows[n] · weights[n], from `first` to `stop`. Zero weights after the first are skipped."""
    for j in range(len(target)):
        target[j] = rows[first, j] * weights[first]
    for n in range(first + 1, stop):
        if weights[n] != 0.0:
            for j in range(len(target)):
                target[j] += rows[n, j] * weights[n]


@_primitive
def move_adding(target: Array, source: Array, addend: Array) -> None:
    """target ← source + addend, from the end. So `source` may overlap `target`, if it begins earlier."""
    for j in range(len(target) - 1, -1, -1):
        target[j] = source[j] + addend[j]


@_primitive
def copy_chunk(target: Array, at: int, source: Array, start: int, size: int) -> None:
    """Copy `size` bytes, unchecked. Tuned, a constant size is one move, where a slice is a slow loop."""
    for j in range(size):
        target[at + j] = source[start + j]


@_primitive
def epsilon(array: Array) -> float:
    """The machine epsilon of an array's type."""
    return float(np.float64(np.finfo(array.dtype).eps))


@_primitive
def on_stack(size: int) -> Array:
    """An unset float64 vector of constant size that lasts until the calling function returns."""
    return np.empty(size)


@_primitive
def on_stack_like(array: Array, size: int) -> Array:
    """As `on_stack`, in the precision of `array`."""
    return np.empty(size, array.dtype)


# Packs: `WIDTH` floats that + − * / treat as one number. A table is contiguous and has `WIDTH` columns.


@_primitive
def load(table: Array, row: int) -> Any:
    return table[row, 0]


@_primitive
def store(table: Array, row: int, pack: Any) -> None:
    table[row, 0] = pack


@_primitive
def splat(value: float) -> Any:
    """A pack with `value` in every place."""
    return value


@_primitive
def larger(left: Any, right: Any) -> Any:
    return left if left > right else right


@_primitive
def smaller(left: Any, right: Any) -> Any:
    return left if left < right else right


def _weights(size: Size) -> tuple[int, ...]:
    """A size as a quadratic form in (m, p, k, 1), row by row."""
    weights = [0] * 16
    for axes in size:
        (i, a), (j, b) = (("mpk".index(x), 1) if x in "mpk" else (3, int(x)) for x in axes.ljust(2, "1"))
        weights[4 * i + j] += a * b
    return tuple(map(np.intp, weights))  # type: ignore[arg-type]


@inline
def _evaluate(weights: tuple[int, ...], dims: Dims) -> int:
    sizes, total = (dims[0], dims[1], dims[2], 1), 0
    for i in range(4):
        for j in range(4):
            total += weights[4 * i + j] * sizes[i] * sizes[j]
    return total


@_replaceable
def array_view(start: Size, shape: Sequence[Size]) -> Callable[[Array, Dims], Array]:
    """A function of a flat vector and `dims`: the vector or matrix of this shape that begins at `start`."""
    first, rows, columns = map(_weights, (start, shape[0], shape[-1]))

    def vector(flat: Array, dims: Dims) -> Array:
        at = _evaluate(first, dims)
        return flat[at : at + _evaluate(rows, dims)]

    def matrix(flat: Array, dims: Dims) -> Array:
        height, width, item = _evaluate(rows, dims), _evaluate(columns, dims), flat.itemsize
        return as_strided(flat[_evaluate(first, dims) :], (height, width), (width * item, item))

    return inline(vector if len(shape) == 1 else matrix)


@_replaceable
def by_address(callee: Any, signature: str) -> tuple[Callable[[], int], Callable[[int, Any], Any]]:
    """How one kernel calls another without holding a second copy of it, which takes seconds to compile.

    Python calls the first result and hands the address to the caller, which calls the second result with
    that address and a tuple of arguments. `signature` is the callee's, as Numba writes it.
    """

    def call(address: int, arguments: Any) -> Any:
        return callee(*arguments)

    return (lambda: 0), inline(call)
