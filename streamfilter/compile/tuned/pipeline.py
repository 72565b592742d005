"""Numba's way from bytecode to LLVM IR, without the work that no kernel needs."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import BuiltinFunctionType
from typing import Any

from numba.core import compiler, typed_passes, untyped_passes

#: These are for `with` blocks, closures, comprehensions and expressions on whole arrays.
_NEEDLESS = (untyped_passes.WithLifting, untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites)
_SIGNATURES: dict[Any, Any] = {}


@contextmanager
def _remembering_operators(context: Any) -> Iterator[None]:
    """For each `+` and `[]`, Numba asks dozens of overloads whether they apply. Once per type is enough."""
    resolve = context.resolve_function_type

    def remembered(function: Any, kinds: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, BuiltinFunctionType):
            return resolve(function, kinds, keywords)
        if _SIGNATURES.get(key := (function, *kinds)) is None:
            _SIGNATURES[key] = resolve(function, kinds, keywords)
        return _SIGNATURES[key]

    context.resolve_function_type = remembered
    try:
        yield
    finally:
        context.resolve_function_type = resolve


class Pipeline(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (passes,) = super().define_pipelines()
        passes.passes = [each for each in passes.passes if each[0] not in _NEEDLESS]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        """With the garbage collector paused, which would take an eighth of the time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            with _remembering_operators(self.state.typingctx):
                return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()
