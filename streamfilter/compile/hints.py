"""The tricks that steer the compiler, each with its reason. None costs time when the code runs."""

from collections.abc import Callable
from typing import cast

import numpy as np

from streamfilter.compile.jit import inline

#: A float32 as a float64, which Numba's `float` does not do. Sums keep their digits, and a callee is
#: compiled once for both precisions.
double = cast(Callable[[float], float], np.float64)

#: A constant as an ordinary integer or boolean. To Numba a literal is a type of its own, for which the
#: callee and everything it calls would be compiled again.
any_int = cast(Callable[[int], int], np.intp)
any_bool = cast(Callable[[bool], bool], np.bool_)

#: An index that is never negative, which spares the test for counting from the end. For use between the
#: brackets only: mixed with a signed integer it may become a float.
unsigned = cast(Callable[[int], int], np.uint64)


@inline
def non_negative(index: int) -> int:
    """As `unsigned`, for the start of a loop or an index that takes part in arithmetic."""
    return max(index, 0)


@inline
def fixed(m: int, p: int, k: int) -> tuple[int, int, int]:
    """Dimensions that are constants to LLVM, which unrolls the loops of `inline` callees, but no literals."""
    return any_int(m), any_int(p), any_int(k)


@inline
def nan_unless_finite(value: float) -> float:
    """Zero or NaN. A sum of these tests many numbers with one branch."""
    return 0.0 * value
