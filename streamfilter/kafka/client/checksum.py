"""CRC-32C, the checksum of a Kafka batch, by the x86 instruction for it."""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamfilter.compile.jit import kernel
from streamfilter.engine.layout import Bytes


def _has_instruction() -> bool:
    if numba.config.CPU_NAME or numba.config.CPU_FEATURES is not None:  # compiling for another processor
        return False
    try:
        return bool(llvmlite.binding.get_host_cpu_features().get("crc32"))
    except RuntimeError:
        return False


#: Unless this is true, `crc32c` must not be called.
AVAILABLE = _has_instruction()


def _folding(name: str, crc_bits: int, bits: int) -> Any:
    """(crc, data, at) -> crc, with the `bits` that start at `data[at]` taken in."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        register, word = ir.IntType(crc_bits), ir.IntType(bits)
        start = context.make_array(signature.args[1])(context, builder, args[1]).data
        loaded = builder.load(builder.bitcast(builder.gep(start, [args[2]]), word.as_pointer()), align=1)
        fold = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(register, [register, word]), name
        )
        return builder.zext(builder.call(fold, [builder.trunc(args[0], register), loaded]), args[0].type)

    def typing(_context: Any, crc: Any, data: Any, at: Any) -> Any:
        return types.uint64(types.uint64, data, types.intp), generate

    return intrinsic(typing)


_fold_word = _folding("llvm.x86.sse42.crc32.64.64", 64, 64)
_fold_byte = _folding("llvm.x86.sse42.crc32.32.8", 32, 8)


@kernel
def crc32c(data: Bytes) -> int:
    crc, whole = np.uint64(0xFFFFFFFF), len(data) & -8
    for at in range(0, whole, 8):
        crc = _fold_word(crc, data, at)
    for at in range(whole, len(data)):
        crc = _fold_byte(crc, data, at)
    return np.int64(crc) ^ 0xFFFFFFFF  # type: ignore[return-value]
