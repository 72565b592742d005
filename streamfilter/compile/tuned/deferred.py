"""Compiling helper functions no further than LLVM IR.

Numba optimises and assembles each function together with everything it calls, so a helper five calls
deep is compiled six times. Deferring that work to the outermost kernel makes a first run three times
quicker and changes no result.
"""

import contextlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, codegen, compiler

from streamfilter.compile.stamp import source_stamp
from streamfilter.compile.tuned import drafts
from streamfilter.compile.tuned.cache import KernelCache
from streamfilter.compile.tuned.pipeline import Pipeline


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Gives its functions these attributes of LLVM's."""

    attributes: tuple[str, ...] = ()
    _draft = b""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and function.linkage == "":
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        if drafts.DRAFTING.get():
            module.data_layout = self._codegen._data_layout
        else:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        # A shared name would bind every kernel to the first copy of a helper, which may be a draft.
        for function in self._final_module.functions:
            if function.linkage == llvmlite.binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        if drafts.DRAFTING.get():
            self._draft = drafts.machine_code(self._final_module, self._codegen)
            self._set_compiled_object(self._draft)
        else:
            super()._optimize_final_module()

    def _get_compiled_object(self) -> Any:
        return self._draft or super()._get_compiled_object()


class _Library(_KernelLibrary):
    """Holds IR for callers to link, and has no machine code."""

    @property
    def codegen(self) -> Any:
        # Without machine code there is no address at which to store the function's environment.
        return SimpleNamespace(set_env=lambda name, environment: None) if self._finalized else self._codegen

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


def _pipeline(kind: type[_KernelLibrary], attributes: tuple[str, ...]) -> Any:
    class OwnPipeline(Pipeline):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library = kind(self.state.targetctx.codegen(), function.__qualname__)
            library.attributes = attributes
            library.enable_object_caching()
            return super().compile_extra(function)

    return OwnPipeline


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


class _DraftingCache(KernelCache):
    """Within a `drafting` block it saves drafts, and loads them where it has nothing better."""

    def __init__(self, function: Callable[..., Any], stamp: str) -> None:
        super().__init__(function, stamp)
        self._drafts = KernelCache(function, stamp, "draft-")

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        return (
            self._drafts.load_overload(signature, context) if drafts.DRAFTING.get() and not found else found
        )

    def save_overload(self, signature: Any, result: Any) -> None:
        save = self._drafts.save_overload if drafts.DRAFTING.get() else super().save_overload
        save(signature, result)


class _HelperCache(KernelCache):
    """Keeps a deferred function's IR on disk, for the next kernel that calls it."""

    _impl_class = _Storage


def compiled(
    function: Callable[..., Any], attributes: tuple[str, ...] | None = None, compact: bool = False
) -> Any:
    """A kernel, or with `attributes` of LLVM's a helper, which is inlined if it has none."""
    is_kernel = attributes is None
    dispatcher = numba.njit(
        function,
        error_model="numpy",
        nogil=is_kernel,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=not is_kernel,
        _nrt=False,
        forceinline=attributes == (),
        pipeline_class=_pipeline(
            _KernelLibrary if is_kernel else _Library, attributes or ("optsize",) * compact
        ),
    )
    if stamp := source_stamp(function.__module__):
        # Without a writable cache folder, each process compiles for itself.
        with contextlib.suppress(RuntimeError, OSError):
            dispatcher._cache = (_DraftingCache if is_kernel else _HelperCache)(function, stamp)
    return dispatcher
