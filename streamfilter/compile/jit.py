"""The decorators for all compiled code.

None of it may allocate or return a new array, since the tuned build counts no references. None uses
fast-math: results must not depend on how the compiler orders or fuses operations. A named tuple takes
microseconds longer than a plain one to pass from Python, so kernels that are called often take plain ones.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from streamfilter.compile import TUNED

if TUNED:
    from streamfilter.compile.tuned.deferred import compiled
else:
    from streamfilter.compile.plain import compiled

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Callable from Python, without the GIL."""
    return cast(Function, compiled(function))


def compact_kernel(function: Function) -> Function:
    """A `kernel` compiled for size: for much code with short loops, which unrolling would only bloat."""
    return cast(Function, compiled(function, compact=True))


def inner(function: Function) -> Function:
    """Callable from compiled code only, and compiled for size, which is quick."""
    return cast(Function, compiled(function, ("noinline", "optsize")))


def vectorised(function: Function) -> Function:
    """An `inner` function compiled for speed, for long loops that run in every step."""
    return cast(Function, compiled(function, ("noinline",)))


def inline(function: Function) -> Function:
    """An `inner` function that is copied into its callers, so that fixed dimensions unroll its loops."""
    return cast(Function, compiled(function, ()))
