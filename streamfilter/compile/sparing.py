"""Sparing a small job the wait for the compiler."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from streamfilter.compile import TUNED

#: Enough for some hundreds of readings, and little beside the compiling that follows if there are more.
SECONDS = 1.0


@contextmanager
def sparing_compiler(*kernels: Callable[..., Any], seconds: float = SECONDS) -> Iterator[None]:
    """Within the block, those of these kernels that are not cached run as Python, with the same bits.

    That ends `seconds` after the first such call: they are then compiled as usual. The plain fallback always
    compiles. A test must hold each kernel that is named here to its compiled bits.
    """
    with ExitStack() as ending:
        if TUNED:
            from streamfilter.compile.tuned.interpreter import Interpreter

            interpreter = Interpreter(seconds)
            for kernel in kernels:
                interpreter.stand_in(kernel)
                ending.callback(interpreter.stand_down, kernel)
        yield


def sparing_optimiser() -> AbstractContextManager[None]:
    """Within the block, kernels that are not cached are compiled as drafts: the same bits, more slowly.

    Drafts are cached apart, and only such a block loads them. A process keeps those it has until it ends.
    """
    if not TUNED:
        return nullcontext()
    from streamfilter.compile.tuned.drafts import drafting

    return drafting()
