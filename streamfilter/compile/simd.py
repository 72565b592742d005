"""Eight floats that compiled code adds and multiplies as one number.

Each operation is the plain IEEE one on each float, so results do not depend on the processor's width.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _PackType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Pack")


_PACK = _PackType()
register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]], source_etype=_VECTOR)


def _load(typing_context: Any, table: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _PACK(table, types.intp), generate


def _store(typing_context: Any, table: Any, row: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(table, types.intp, _PACK), generate


def _splat(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pack = _VECTOR(None)
        for i in range(WIDTH):
            pack = builder.insert_element(pack, arguments[0], ir.IntType(32)(i))
        return pack

    return _PACK(types.float64), generate


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, *arguments)

        return (_PACK(_PACK, _PACK), generate) if left == right == _PACK else None

    return intrinsic(typed)


def _define(symbol: Any, instruction: str) -> None:
    """Typed and lowered directly: an `overload` would compile a function for each use."""

    def typing(context: Any) -> Any:
        return lambda left, right: _PACK if left == right == _PACK else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    type_callable(symbol)(typing)
    lower_builtin(symbol, _PackType, _PackType)(generate)


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_symbol, _instruction)

#: `load(table, row)` and `store(table, row, pack)` take a contiguous table with WIDTH columns, unchecked.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
splat: Any = intrinsic(_splat)
larger: Any = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller: Any = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
