"""Element-wise operations on a row, four numbers at a time.

They give the bits of a plain loop. LLVM's own vectoriser is tuned for long loops: on rows of a dozen
numbers its overlap checks cost more than the arithmetic. Rows must be equally long and not overlap.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import make_array, populate_array
from numpy.typing import NDArray

LANES = 4
RowOperation = Callable[[NDArray[np.float64], float, NDArray[np.float64], float], None]


def _row_operation(formula: Callable[..., Any]) -> RowOperation:
    """target[j] ← formula(target[j], weight, source[j], factor), as a function of those four."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source = (make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2))
        number = arguments[1].type

        def apply(start: Any, width: int) -> None:
            vector = ir.VectorType(number, width)
            places = [
                builder.bitcast(builder.gep(a.data, [start]), vector.as_pointer()) for a in (target, source)
            ]
            old, given = (builder.load(place, align=4) for place in places)
            scalars = [vector(ir.Undefined)] * 2
            for lane in range(width):
                pairs = zip(scalars, arguments[1::2], strict=True)
                scalars = [builder.insert_element(v, value, ir.IntType(32)(lane)) for v, value in pairs]
            builder.store(formula(builder, old, scalars[0], given, scalars[1]), places[0], align=4)

        length = builder.extract_value(target.shape, 0)
        index = length.type
        with cgutils.for_range_slice(
            builder, index(0), builder.and_(length, index(-LANES)), index(LANES)
        ) as loop:
            apply(loop[0], LANES)
        for width in (2, 1):
            with builder.if_then(builder.icmp_signed("!=", builder.and_(length, index(width)), index(0))):
                apply(builder.and_(length, index(-2 * width)), width)
        return context.get_dummy_value()

    def operation(typing_context: Any, target: Any, weight: Any, source: Any, factor: Any) -> Any:
        if not all(
            row.ndim == 1 and row.layout == "C" and row.dtype == target.dtype for row in (target, source)
        ):
            return None
        return types.void(target, target.dtype, source, target.dtype), generate

    compiled: RowOperation = intrinsic(operation)
    return compiled


#: target ← weight · source · factor. A factor of 1.0 is free.
set_scaled = _row_operation(lambda b, old, weight, source, factor: b.fmul(b.fmul(weight, source), factor))
#: target ← target + weight · source · factor.
add_scaled = _row_operation(
    lambda b, old, weight, source, factor: b.fadd(old, b.fmul(b.fmul(weight, source), factor))
)


def _flattened(typing_context: Any, matrix: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = make_array(matrix)(context, builder, arguments[0])
        flat = make_array(signature.return_type)(context, builder)
        size = given.itemsize
        populate_array(
            flat, data=given.data, shape=[given.nitems], strides=[size], itemsize=size, meminfo=None
        )
        return flat._getvalue()

    return (types.Array(matrix.dtype, 1, "C")(matrix), generate) if matrix.layout == "C" else None


#: A matrix as one long row, without a copy.
flattened: Callable[[NDArray[np.float64]], NDArray[np.float64]] = intrinsic(_flattened)
