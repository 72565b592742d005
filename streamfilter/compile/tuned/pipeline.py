"""Numba's way from bytecode to LLVM IR, without the work that no kernel needs."""

import gc
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from types import BuiltinFunctionType
from typing import Any

from numba import extending, types
from numba.core import compiler, compiler_machinery, ir, typed_passes, untyped_passes
from numba.cpython import builtins

from streamfilter.compile.tuned.lowering import Lower

#: These are for `with` blocks, closures, comprehensions, expressions on whole arrays, and inlining.
_NEEDLESS = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.InlineInlinables,
    typed_passes.NopythonRewrites,
    typed_passes.InlineOverloads,
    typed_passes.NativeLowering,
)
_SIGNATURES: dict[Any, Any] = {}


@contextmanager
def _remembering_operators(context: Any) -> Iterator[None]:
    """For each `+` and `[]`, Numba asks dozens of overloads whether they apply. Once per type is enough."""
    resolve = context.resolve_function_type

    def remembered(function: Any, kinds: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, BuiltinFunctionType | types.Function):
            return resolve(function, kinds, keywords)
        if _SIGNATURES.get(key := (function, *kinds)) is None:
            _SIGNATURES[key] = resolve(function, kinds, keywords)
        return _SIGNATURES[key]

    context.resolve_function_type = remembered
    try:
        yield
    finally:
        context.resolve_function_type = resolve


def _extreme(comparison: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builtins.do_minmax(context, builder, signature.args, arguments, comparison)

    return extending.intrinsic(lambda context, a, b: (context.unify_types(a, b)(a, b), emit))


#: By function and number of arguments. Numba would compile a function around each of these, for each type.
_DIRECT: dict[Any, Any] = {
    (min, 2): _extreme(operator.lt),
    (max, 2): _extreme(operator.gt),
    (int, 1): builtins.cast_int,
}


class _DirectBuiltins(compiler_machinery.FunctionPass):  # type: ignore[misc]
    _name = "streamfilter_direct_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee, *others = state.func_ir._definitions[call.func.name]
                plain = isinstance(callee, ir.Global) and not (others or call.vararg or call.kws)
                if plain and isinstance(callee.value, type | BuiltinFunctionType):
                    callee.value = _DIRECT.get((callee.value, len(call.args)), callee.value)
        return True


class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "streamfilter_lowering"
    lowering_class = Lower


for _pass in (_DirectBuiltins, _Lowering):
    compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)(_pass)


class Pipeline(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (passes,) = super().define_pipelines()
        passes.add_pass_after(_DirectBuiltins, untyped_passes.IRProcessing)
        passes.add_pass_after(_Lowering, typed_passes.NativeLowering)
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
