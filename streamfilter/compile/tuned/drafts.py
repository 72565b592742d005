"""Machine code without LLVM's optimiser: the same bits, compiled far sooner and run more slowly."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import llvmlite.binding

DRAFTING = ContextVar("drafting", default=False)


@contextmanager
def drafting() -> Iterator[None]:
    before = DRAFTING.set(True)
    try:
        yield
    finally:
        DRAFTING.reset(before)


def machine_code(module: Any, codegen: Any) -> bytes:
    passes = llvmlite.binding.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    # These drop the dead addresses that would forbid caching.
    passes.add_global_opt_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, codegen._pass_builder())
    codegen._customize_tm_options(options := {"opt": 0})
    machine = llvmlite.binding.Target.from_triple(module.triple).create_target_machine(**options)
    return bytes(machine.emit_object(module))
