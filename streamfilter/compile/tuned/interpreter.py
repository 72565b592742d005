"""Running a kernel's own source in Python, for a job so small that compiling would be nearly all of it.

On float64 and int64, both do the same IEEE operations in the same order, and call the same C library.
Whatever could come out differently raises instead: another type, an unlisted function, a power, an overflow,
an invalid operation. The arguments are then put back as they were, and the kernel is compiled after all.
"""

import dis
import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from streamfilter.compile.primitives import DEFINITIONS, Array, Dims, Size
from streamfilter.compile.tuned.cache import KernelCache

#: The arguments are copied first, so their size is bounded too.
MOST_NUMBERS = 1_000_000
#: Python has algorithms of its own for others, such as `hypot` and `lgamma`.
_SAME_MATH = "copysign erfc exp expm1 inf isfinite isinf isnan log log1p nan pi pow sqrt".split()  # noqa: SIM905
_MATH = {name: getattr(math, name) for name in _SAME_MATH} | {"hypot": np.hypot}
#: Their definitions are for the fallback's packs, which have another width.
_PACKS = ("load", "store", "splat", "larger", "smaller")


class _UnsuitedError(Exception):
    pass


def _arrays(value: Any) -> Iterator[Array]:
    if isinstance(value, tuple):
        for part in value:
            yield from _arrays(part)
    elif np.asarray(value).dtype not in (np.float64, np.int64, np.bool_):
        raise _UnsuitedError
    elif isinstance(value, np.ndarray) and value.flags.writeable:
        yield value


def _view(start: Size, shape: Sequence[Size]) -> Callable[[Array, Dims], Array]:
    @cache
    def locate(dims: Dims) -> tuple[slice, list[int]]:
        first, *lengths = (
            sum(math.prod(int(x) if x.isdigit() else dims["mpk".index(x)] for x in axes) for axes in size)
            for size in (start, *shape)
        )
        return slice(first, first + math.prod(lengths)), lengths

    return lambda flat, dims: flat[locate(dims)[0]].reshape(locate(dims)[1])


class _Attributes:
    """A module whose attributes are translated when they are first read."""

    def __init__(self, find: Callable[[str], Any]) -> None:
        self._find = find

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := self._find(name))
        return found


class Interpreter:
    """Runs kernels until `seconds` after it began on the first."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._deadline = seconds, math.inf
        self._functions: dict[FunctionType, FunctionType] = {}

    def _translate(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            find = _MATH.__getitem__ if value is math else lambda name: self._translate(getattr(value, name))
            return _Attributes(find)
        if isinstance(value, numba.extending._Intrinsic):
            if hasattr(value, "place"):
                return _view(*value.place)
            if value in DEFINITIONS and DEFINITIONS[value].__name__ not in _PACKS:
                return partial(self._call, DEFINITIONS[value])
        if numba.extending.is_jitted(value):
            return partial(self._call, value.py_func)
        # NumPy's own logarithm is not the C library's. An intrinsic that is left raises when it is called.
        return None if isinstance(value, np.ufunc) else value

    def _call(self, function: FunctionType, *arguments: Any) -> Any:
        if time.monotonic() > self._deadline:
            raise _UnsuitedError
        if function not in self._functions:
            code, known = function.__code__, function.__globals__
            if any(each.opname == "BINARY_OP" and "**" in each.argrepr for each in dis.Bytecode(code)):
                raise _UnsuitedError
            names = {name: self._translate(known[name]) for name in code.co_names if name in known}
            self._functions[function] = FunctionType(code, names, closure=function.__closure__)
        return self._functions[function](*arguments)

    def run(self, function: FunctionType, otherwise: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)`, or if that cannot be done here, `otherwise(*arguments)`."""
        self._deadline = min(self._deadline, time.monotonic() + self._seconds)
        saved: list[tuple[Array, Array]] = []
        try:
            arrays = list(_arrays(arguments))
            if sum(array.size for array in arrays) <= MOST_NUMBERS:
                saved = [(array, array.copy()) for array in arrays]
                with np.errstate(all="raise", under="ignore"):
                    return self._call(function, *arguments)
        except Exception:
            for array, before in saved:
                array[...] = before
        return otherwise(*arguments)

    def stand_in(self, kernel: Any) -> None:
        """Take the calls for which `kernel` has no code yet, in memory or on disk."""
        compile_for = kernel._compile_for_args

        def compiled(*arguments: Any) -> Any:
            return compile_for(*arguments)(*arguments)

        def choose(*arguments: Any) -> Any:
            files, kinds = kernel._cache, tuple(map(numba.typeof, arguments))
            if isinstance(files, KernelCache) and files.holds(kinds, kernel.targetctx):
                return compile_for(*arguments)
            return partial(self.run, kernel.py_func, compiled)

        kernel._compile_for_args = choose

    @staticmethod
    def stand_down(kernel: Any) -> None:
        del kernel._compile_for_args
