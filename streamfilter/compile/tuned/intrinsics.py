"""`compile/primitives.py` in LLVM's own instructions. That file says what each function does."""

import functools
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, sigutils

from streamfilter.compile.tuned.lowering import Fields, contiguous

#: Takes Numba's context, LLVM's builder and the arguments, and emits the instructions.
Emit = Callable[..., Any]
#: Types the arguments, and returns Numba's signature and its code generator.
intrinsic: Callable[..., Any] = extending.intrinsic

#: Row operations take so many numbers at a time. LLVM's own vectoriser is tuned for long loops: on rows of
#: a dozen numbers its overlap checks cost more than the arithmetic.
ROW_STEP = 4
WIDTH = 8


def _typed(signature: Any, emit: Emit) -> Any:
    """What an intrinsic returns. `emit` gets each array as a structure with `data` and `nitems`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        given = (
            Fields(builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        return emit(context, builder, *given)

    return signature, generate


def _repeated(builder: Any, value: Any, width: int) -> Any:
    vector = ir.VectorType(value.type, width)(ir.Undefined)
    for place in range(width):
        vector = builder.insert_element(vector, value, cgutils.int32_t(place))
    return vector


def _place(builder: Any, array: Any, start: Any, width: int) -> Any:
    """The address of `width` numbers of an array, as one vector."""
    pointer = ir.VectorType(array.data.type.pointee, width).as_pointer()
    return builder.bitcast(builder.gep(array.data, [start]), pointer)


def _read(builder: Any, array: Any, start: Any, width: int) -> Any:
    return builder.load(_place(builder, array, start, width), align=4)


def _in_chunks(builder: Any, length: Any, step: int, apply: Callable[[Any, int], None]) -> None:
    """Emit `apply(start, width)` for chunks of `step` numbers, and for ever smaller ones for the rest."""
    index, width = cgutils.intp_t, step
    with cgutils.for_range_slice(builder, index(0), builder.and_(length, index(-step)), index(step)) as loop:
        apply(loop[0], step)
    while width := width // 2:
        with builder.if_then(builder.icmp_signed("!=", builder.and_(length, index(width)), index(0))):
            apply(builder.and_(length, index(-2 * width)), width)


def _on_rows(arrays: tuple[Any, ...], others: Sequence[Any], emit: Emit) -> Any:
    """An operation on contiguous arrays of one precision."""
    fits = all(array.layout == "C" and array.dtype == arrays[0].dtype for array in arrays)
    return _typed(types.void(*arrays, *others), emit) if fits else None


def _row_operation(target: Any, source: Any, weights: int, adds: bool) -> Any:
    """target ← source times so many weights, plus the old target if it `adds`."""

    def emit(context: Any, builder: Any, into: Any, given: Any, *factors: Any) -> None:
        def apply(start: Any, width: int) -> None:
            place, value = _place(builder, into, start, width), _read(builder, given, start, width)
            for factor in factors:
                value = builder.fmul(_repeated(builder, factor, width), value)
            if adds:
                value = builder.fadd(builder.load(place, align=4), value)
            builder.store(value, place, align=4)

        _in_chunks(builder, into.nitems, ROW_STEP, apply)

    return _on_rows((target, source), [target.dtype] * weights, emit)


def _add_outer(context: Any, builder: Any, into: Any, given: Any, factor: Any) -> None:
    """Down each chunk of columns, which stays in a register."""

    def apply(start: Any, width: int) -> None:
        chunk, factors = _read(builder, given, start, width), _repeated(builder, factor, width)
        with cgutils.for_range(builder, length) as loop:
            weight = _repeated(builder, builder.load(builder.gep(given.data, [loop.index])), width)
            place = _place(builder, into, builder.add(builder.mul(loop.index, length), start), width)
            term = builder.fmul(factors, builder.fmul(weight, chunk))
            builder.store(builder.fadd(builder.load(place, align=4), term), place, align=4)

    length = builder.extract_value(into.shape, 0)
    _in_chunks(builder, length, WIDTH, apply)


def _combine_rows(context: Any, builder: Any, into: Any, rows: Any, weights: Any, *span: Any) -> None:
    """Each chunk is summed in a register, so no row waits for the last one to be stored."""

    def apply(start: Any, width: int) -> None:
        def term(n: Any, weight: Any) -> Any:
            row = _read(builder, rows, builder.add(builder.mul(n, into.nitems), start), width)
            return builder.fmul(_repeated(builder, weight, width), row)

        total = cgutils.alloca_once_value(
            builder, term(first, builder.load(builder.gep(weights.data, [first])))
        )
        with cgutils.for_range_slice(builder, builder.add(first, one), stop, one) as (n, _):
            weight = builder.load(builder.gep(weights.data, [n]))
            with builder.if_then(builder.fcmp_unordered("!=", weight, weight.type(0.0))):
                builder.store(builder.fadd(builder.load(total), term(n, weight)), total)
        builder.store(builder.load(total), _place(builder, into, start, width), align=4)

    (first, stop), one = span, cgutils.intp_t(1)
    _in_chunks(builder, into.nitems, WIDTH, apply)


def _move_adding(context: Any, builder: Any, into: Any, *terms: Any) -> None:
    def apply(done: Any, width: int) -> None:
        start = builder.sub(into.nitems, builder.add(done, cgutils.intp_t(width)))
        total = builder.fadd(*(_read(builder, term, start, width) for term in terms))
        builder.store(total, _place(builder, into, start, width), align=4)

    _in_chunks(builder, into.nitems, WIDTH, apply)


copy_array = intrinsic(lambda _, target, source: _row_operation(target, source, 0, adds=False))
set_scaled = intrinsic(lambda _, target, source, weight: _row_operation(target, source, 1, adds=False))
add_scaled = intrinsic(lambda _, target, source, weight: _row_operation(target, source, 1, adds=True))
add_outer = intrinsic(
    lambda _, target, source, factor: _on_rows((target, source), [target.dtype], _add_outer)
)
move_adding = intrinsic(
    lambda _, target, source, addend: _on_rows((target, source, addend), (), _move_adding)
)
combine_rows = intrinsic(
    lambda _, target, rows, weights, first, stop: _on_rows(
        (target, rows, weights), [types.intp] * 2, _combine_rows
    )
)


def _flattened(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, given: Any) -> Any:
        return contiguous(context, builder, row, given.data, [given.nitems])

    row = types.Array(array.dtype, 1, "C")
    return _typed(row(array), emit) if array.layout == "C" else None


def _copy_chunk(_: Any, target: Any, at: Any, source: Any, start: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, into: Any, at: Any, given: Any, start: Any, size: Any) -> None:
        cgutils.raw_memcpy(builder, builder.gep(into.data, [at]), builder.gep(given.data, [start]), size, 1)

    return _typed(types.void(target, types.intp, source, types.intp, types.intp), emit)


def _epsilon(_: Any, array: Any) -> Any:
    value = ir.DoubleType()(float(np.finfo(array.dtype.name).eps))
    return _typed(types.float64(array), lambda context, builder, given: value)


def _stack_vector(item: Any, size: Any, *before: Any) -> Any:
    def emit(context: Any, builder: Any, *_: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(item), size.literal_value)
        return contiguous(context, builder, vector, data, [cgutils.intp_t(size.literal_value)])

    vector = item[::1]
    return _typed(vector(*before, size), emit) if isinstance(size, types.IntegerLiteral) else None


flattened, copy_chunk, epsilon = map(intrinsic, (_flattened, _copy_chunk, _epsilon))
on_stack = intrinsic(prefer_literal=True)(lambda _, size: _stack_vector(types.float64, size))
on_stack_like = intrinsic(prefer_literal=True)(lambda _, array, size: _stack_vector(array.dtype, size, array))


def array_view(start: Sequence[str], shape: Sequence[Sequence[str]]) -> Any:
    def view(_: Any, flat: Any, dims: Any) -> Any:
        def emit(context: Any, builder: Any, given: Any, dims: Any) -> Any:
            sizes = {str(digit): cgutils.intp_t(digit) for digit in range(10)}
            sizes |= zip("mpk", cgutils.unpack_tuple(builder, dims), strict=True)

            def evaluate(size: Sequence[str]) -> Any:
                products = (
                    functools.reduce(builder.mul, [*map(sizes.get, axes), *[cgutils.intp_t(n)] * (n > 1)])
                    for axes, n in Counter(size).items()
                )
                return functools.reduce(builder.add, products, sizes["0"])

            data = builder.gep(given.data, [evaluate(start)], inbounds=True)
            return contiguous(context, builder, result, data, [evaluate(size) for size in shape])

        result = types.Array(flat.dtype, len(shape), "C")
        fits = flat.ndim == 1 and flat.layout == "C"
        return _typed(result(flat, types.UniTuple(types.intp, 3)), emit) if fits else None

    made = intrinsic(view)
    made.place = start, shape  # for the interpreter
    return made


def by_address(callee: Any, signature: str) -> Any:
    kinds, result = sigutils.normalize_signature(signature)

    @functools.cache
    def find() -> int:
        callee.compile(kinds)
        compiled = callee.overloads[kinds]
        if compiled.signature.return_type != result:
            raise TypeError(f"{callee.__name__} returns {compiled.signature.return_type}, not {result}")
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def emit(context: Any, builder: Any, address: Any, arguments: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(address, convention.get_function_type(result, kinds).as_pointer())
        given = cgutils.unpack_tuple(builder, arguments)
        return convention.call_function(builder, function, result, kinds, given)[1]

    return find, intrinsic(lambda _, address, arguments: _typed(result(types.intp, types.Tuple(kinds)), emit))


# Packs. Each operation is the plain IEEE one on each float, so results do not depend on the processor.


class _PackType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Pack")


_PACK, _VECTOR = _PackType(), ir.VectorType(ir.DoubleType(), WIDTH)
extending.register_model(_PackType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


def _pack_at(builder: Any, table: Any, row: Any) -> Any:
    return builder.gep(builder.bitcast(table.data, _VECTOR.as_pointer()), [row], source_etype=_VECTOR)


def _load(context: Any, builder: Any, table: Any, row: Any) -> Any:
    return builder.load(_pack_at(builder, table, row), align=8, typ=_VECTOR)


def _store(context: Any, builder: Any, table: Any, row: Any, pack: Any) -> None:
    builder.store(pack, _pack_at(builder, table, row), align=8)


def _splat(context: Any, builder: Any, value: Any) -> Any:
    return _repeated(builder, value, WIDTH)


def _choice(comparison: str) -> Any:
    def emit(context: Any, builder: Any, left: Any, right: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)

    return intrinsic(lambda _, left, right: _typed(_PACK(_PACK, _PACK), emit))


def _define_operator(symbol: Any, instruction: str) -> None:
    """Typed and lowered directly: an `overload` would compile a function for each use."""
    extending.type_callable(symbol)(lambda _: lambda left, right: _PACK if left == right == _PACK else None)
    extending.lower_builtin(symbol, _PackType, _PackType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)
    )


load = intrinsic(lambda _, table, row: _typed(_PACK(table, types.intp), _load))
store = intrinsic(lambda _, table, row, pack: _typed(types.void(table, types.intp, _PACK), _store))
splat = intrinsic(lambda _, value: _typed(_PACK(types.float64), _splat))
larger, smaller = _choice(">"), _choice("<")
_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
