"""Less LLVM IR for the commonest statements, with the meaning that Numba gives them.

Numba copies an array's whole description to the stack for each `a[i, j]`, and types each operator again as it
lowers it. LLVM folds all that away, but writing and reading it is most of a function's compile time.
"""

import operator
from collections import Counter
from typing import Any

from numba import types
from numba.core import cgutils, ir, lowering
from numba.cpython.slicing import fix_index
from numba.np.arrayobj import load_item, store_item
from numba.np.numpy_support import as_dtype

#: The fields of an array, in Numba's order.
_FIELDS = ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides")
#: An operator's own signature for these types of operand.
_SIGNATURES: dict[Any, Any] = {}


class Fields:
    """Reads the fields of an array, such as `data` and `nitems`, by name."""

    def __init__(self, builder: Any, array: Any) -> None:
        self._builder, self._array = builder, array

    def __getattr__(self, name: str) -> Any:
        return self._builder.extract_value(self._array, _FIELDS.index(name))


def contiguous(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A contiguous array that does not own its data."""
    item, count = as_dtype(kind.dtype).itemsize, None
    array = context.get_value_type(kind)(None)
    for axis, length in reversed(list(enumerate(shape))):
        stride = cgutils.intp_t(item) if count is None else builder.mul(count, cgutils.intp_t(item))
        array = builder.insert_value(array, length, [_FIELDS.index("shape"), axis])
        array = builder.insert_value(array, stride, [_FIELDS.index("strides"), axis])
        count = length if count is None else builder.mul(count, length, flags=["nsw"])
    for name, value in (("nitems", count), ("itemsize", cgutils.intp_t(item)), ("data", data)):
        array = builder.insert_value(array, value, _FIELDS.index(name))
    return array


class Lower(lowering.Lower):  # type: ignore[misc]
    """Whatever has no shorter way here is left to Numba's own."""

    def _find_singly_assigned_variable(self) -> None:
        """A variable needs no place on the stack if its one assignment comes before every use."""
        lifetime = self.func_ir.variable_lifetime
        dominators, (uses, definitions) = lifetime.cfg.dominators(), lifetime.usedefs
        counts = Counter(
            each.target.name for block in self.blocks.values() for each in block.find_insts(ir.Assign)
        )
        homes = {name: label for label, names in definitions.items() for name in names if counts[name] == 1}
        for label, names in uses.items():
            for name in names & homes.keys():
                if not (homes[name] < label and homes[name] in dominators.get(label, ())):
                    del homes[name]
        self._singly_assigned_vars = set(homes)
        self._blk_local_varmap: dict[str, Any] = {}

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign):
            name = statement.target.name
            self.storevar(self.lower_assign(self.typeof(name), statement), name)
        elif not isinstance(statement, ir.Del):  # no references are counted
            super().lower_inst(statement)

    def _cast(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def lower_binop(self, kind: Any, expression: Any, symbol: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        # A constant power is multiplied out.
        if symbol is operator.pow or not all(isinstance(each, types.Number) for each in signature.args):
            return super().lower_binop(kind, expression, symbol)
        function = self.context.typing_context.resolve_value_type(symbol)
        if (key := (symbol, signature.args)) not in _SIGNATURES:
            _SIGNATURES[key] = function.get_call_type(self.context.typing_context, signature.args, {})
        operands = tuple(map(self._cast, (expression.lhs, expression.rhs), signature.args))
        result = self.context.get_function(function, _SIGNATURES[key])(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def _locate(self, array: Any, index: Any, signature: Any) -> tuple[Any, list[Any]] | None:
        """For integers into a contiguous array of numbers: the address, and the lengths of the other axes."""
        builder, (kind, index_kind, *_) = self.builder, signature.args
        kinds = index_kind.types if isinstance(index_kind, types.BaseTuple) else (index_kind,)
        plain = type(self.typeof(array.name)) is types.Array and kind.layout == "C" and kind.aligned
        if not (plain and kinds and all(each in (types.intp, types.uintp) for each in kinds)):
            return None
        if self.context.enable_boundscheck or not isinstance(kind.dtype, types.Number | types.Boolean):
            return None
        value, given = self.loadvar(array.name), self._cast(index, index_kind)
        indices = cgutils.unpack_tuple(builder, given) if isinstance(index_kind, types.BaseTuple) else [given]
        shape = [builder.extract_value(value, [_FIELDS.index("shape"), axis]) for axis in range(kind.ndim)]
        offset = None
        for axis, length in enumerate(shape):
            if offset is not None:
                offset = builder.mul(offset, length)
            if axis < len(indices):
                at = fix_index(builder, indices[axis], length) if kinds[axis].signed else indices[axis]
                offset = at if offset is None else builder.add(offset, at)
        return builder.gep(Fields(builder, value).data, [offset]), shape[len(indices) :]

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if not (found := self._locate(array, index, signature)):
            return super().lower_getitem(kind, expression, array, index, signature)
        if found[1]:
            result = contiguous(self.context, self.builder, signature.return_type, *found)
        else:
            result = load_item(self.context, self.builder, signature.args[0], found[0])
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        found = self._locate(array, index, signature)
        if not found or found[1]:
            super().lower_setitem(array, index, value, signature)
            return
        kind, _, given = signature.args
        item = self.context.cast(self.builder, self._cast(value, given), given, kind.dtype)
        store_item(self.context, self.builder, kind, item, found[0])

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if (
            expression.op == "getiter"
            and kind == types.range_iter64_type
            and self._counts_up(expression.value)
        ):
            return self._start_range(kind, self.loadvar(expression.value.name))
        if expression.op == "iternext" and self.typeof(expression.value.name) == types.range_iter64_type:
            return self._next_in_range(kind, self.loadvar(expression.value.name))
        return super().lower_expr(kind, expression)

    def _counts_up(self, variable: Any) -> bool:
        """Whether this is a `range` without a step."""
        made, *others = self.func_ir._definitions[variable.name]
        if others or getattr(made, "op", None) != "call" or made.vararg or len(made.args) > 2:
            return False
        return getattr(self.typeof(made.func.name), "typing_key", None) is range

    def _start_range(self, kind: Any, span: Any) -> Any:
        builder, zero = self.builder, cgutils.intp_t(0)
        start, stop, step = cgutils.unpack_tuple(builder, span, 3)
        length = builder.sub(stop, start)
        count = builder.select(builder.icmp_signed(">", length, zero), length, zero)
        at, left = (cgutils.alloca_once_value(builder, value) for value in (start, count))
        return cgutils.make_anonymous_struct(
            builder, (at, stop, step, left), self.context.get_value_type(kind)
        )

    def _next_in_range(self, kind: Any, iterator: Any) -> Any:
        builder = self.builder
        at, step, left = (builder.extract_value(iterator, field) for field in (0, 2, 3))
        value, count = builder.load(at), builder.load(left)
        with builder.if_then(valid := builder.icmp_signed(">", count, count.type(0))):
            builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
            builder.store(builder.add(value, step), at)
        return cgutils.make_anonymous_struct(builder, (value, valid), self.context.get_value_type(kind))
