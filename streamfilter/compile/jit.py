"""The decorators for all compiled code.

No kernel uses fast-math: results must not depend on how the compiler orders or fuses operations.
"""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from streamfilter.compile import deferred
from streamfilter.compile import row_operations as lanes

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _source_digest(module_name: str) -> str:
    """A digest of a module and of each module that it takes compiled code from."""
    module = sys.modules[module_name]
    sources = {
        value.__module__
        for value in vars(module).values()
        if isinstance(value, numba.core.dispatcher.Dispatcher)
    }
    digest = hashlib.sha256()
    for path in (
        module.__file__,
        __file__,
        deferred.__file__,
        lanes.__file__,
        *sorted(Path(__file__).parents[1].glob("[ek]*/**/layout.py")),
    ):
        digest.update(Path(str(path)).read_bytes())
    for name in sorted(sources - {module_name}):
        digest.update(_source_digest(name).encode())
    return digest.hexdigest()


def _compiled(function: Function, attributes: tuple[str, ...] | None = None, **options: Any) -> Function:
    """With `attributes`, which are LLVM's, the function is a helper that only compiled code calls."""
    defer = attributes is not None and deferred.SUPPORTED
    defaults = {
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": attributes is not None,
        "_nrt": False,
        "forceinline": False,
        "pipeline_class": deferred.pipeline(attributes or ()) if defer else deferred.Pipeline,
    }
    dispatcher = numba.njit(**defaults | options)(function)
    # Without a writable cache folder, or a source file, each process compiles for itself.
    with contextlib.suppress(RuntimeError, OSError, AttributeError):
        store = (deferred.HelperCache if defer else deferred.KernelCache)(function)
        # Numba watches only the function's own file, and would keep running a stale copy of a callee.
        store._cache_file._source_stamp = _source_digest(function.__module__)
        dispatcher._cache = store
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Callable from Python, without the GIL. It cannot allocate or return an array."""
    return _compiled(function, nogil=True)


def allocating_kernel(function: Function) -> Function:
    """A `kernel` that may create arrays, at the price of reference counting."""
    return _compiled(function, nogil=True, _nrt=True)


def inner(function: Function) -> Function:
    """Callable from compiled code only, and compiled for size, which is quick. It cannot allocate."""
    return _compiled(function, ("noinline", "optsize"))


def vectorised(function: Function) -> Function:
    """An `inner` function compiled for speed, for long loops that run in every step."""
    return _compiled(function, ("noinline",))


def inline(function: Function) -> Function:
    """An `inner` function that is copied into its callers, so that fixed dimensions unroll its loops."""
    return _compiled(function, (), forceinline=True)
