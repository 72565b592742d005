"""Compiling helper functions no further than LLVM IR.

Numba optimises and assembles each function together with everything it calls, so a helper five calls
deep is compiled six times. Deferring that work to the outermost kernel makes a first run three times
quicker and changes no result. It reaches into Numba's private code, so only tested releases use it.
"""

import gc
from types import SimpleNamespace
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, codegen, compiler, sigutils

SUPPORTED = numba.__version__.startswith("0.68.")


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Holds IR for callers to link, and has no machine code."""

    attributes: tuple[str, ...] = ()

    @property
    def codegen(self) -> Any:
        # Without machine code there is no address at which to store the function's environment.
        return SimpleNamespace(set_env=lambda name, environment: None) if self._finalized else self._codegen

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and function.linkage == "":
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Just enough to shrink the IR, and to drop the dead addresses that would forbid caching."""
        module.data_layout = self._codegen._data_layout
        passes = llvmlite.binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_global_opt_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class Pipeline(compiler.Compiler):  # type: ignore[misc]
    """Numba's pipeline with the garbage collector paused, which would take an eighth of its time."""

    def compile_extra(self, function: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def pipeline(attributes: tuple[str, ...]) -> Any:
    """A `pipeline_class` for helpers, which get these LLVM attributes."""

    class HelperPipeline(Pipeline):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.attributes = attributes
            return super().compile_extra(function)

    return HelperPipeline


class _Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, result: Any) -> Any:
        result.fndesc.typemap = result.fndesc.calltypes = None
        return result.library.serialize_using_bitcode(), result.fndesc, result.environment, result.signature

    def rebuild(self, context: Any, stored: Any) -> Any:
        (name, _, bitcode), description, environment, signature = stored
        library = _Library(context.codegen(), name)
        library._final_module = llvmlite.binding.parse_bitcode(bitcode)
        library._finalize_final_module()
        return compiler.compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=context.get_executable(library, description, environment),
            signature=signature,
            objectmode=False,
            lifted=(),
            fndesc=description,
            library=library,
            environment=environment,
        )


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Two processes that compile at once can file one signature's code under another's."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        result = super().load_overload(signature, context)
        wanted = tuple(sigutils.normalize_signature(signature)[0])
        return result if result is not None and tuple(result.signature.args) == wanted else None


class HelperCache(KernelCache):
    """Keeps a deferred function's IR on disk, for the next kernel that calls it."""

    _impl_class = _Storage
