"""Short vectors in the processor's registers, for kernels.

Numba vectorises only long loops, and a pose has six numbers and a patch's row sixteen. In Python
these functions work on NumPy arrays. In a kernel they give `_Lanes`, with `+`, `-` and `*`.
No bounds are checked there.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

_FLAGS = ("reassoc", "contract", "nsz")
_INDEX = ir.IntType(32)


def load(row: Any, start: int, count: int) -> Any:
    """Of a contiguous array. `count` must be a constant. Bytes become single-precision numbers."""
    return row[start : start + count].astype(np.result_type(row, np.float32))


def store(row: Any, start: int, values: Any) -> None:
    row[start : start + len(values)] = values


def total(values: Any) -> Any:
    return values.sum()


def root(values: Any) -> Any:
    return np.sqrt(values)


def prefetch(row: Any, index: int) -> None:
    """Have this entry fetched from memory, while other work goes on."""


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"{count} x {dtype}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _is_row(row: Any) -> bool:
    return isinstance(row, types.Array) and row.ndim == 1 and row.layout == "C"


@type_callable(load)
def _type_load(_context: Any) -> Any:
    def typer(row: Any, start: Any, count: Any) -> Any:
        if _is_row(row) and isinstance(count, types.IntegerLiteral):
            dtype = types.float32 if row.dtype == types.uint8 else row.dtype
            return _Lanes(dtype, count.literal_value)
        return None

    return typer


@type_callable(store)
def _type_store(_context: Any) -> Any:
    return lambda row, start, values: (
        types.none if _is_row(row) and getattr(values, "dtype", None) == row.dtype else None
    )


@type_callable(prefetch)
def _type_prefetch(_context: Any) -> Any:
    return lambda row, index: types.none if _is_row(row) else None


@type_callable(total)
def _type_total(_context: Any) -> Any:
    return lambda values: values.dtype


@type_callable(root)
def _type_root(_context: Any) -> Any:
    return lambda values: values


def _address(context: Any, builder: Any, row: Any, arguments: Any, count: int) -> Any:
    first = builder.gep(
        context.make_array(row)(context, builder, arguments[0]).data, arguments[1:2]
    )
    vector = ir.VectorType(context.get_data_type(row.dtype), count)
    return builder.bitcast(first, vector.as_pointer())


@lower_builtin(load, types.Array, types.Integer, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, lanes = signature.args[0], signature.return_type
    values = builder.load(_address(context, builder, row, arguments, lanes.count), align=1)
    is_bytes = row.dtype != lanes.dtype
    return builder.uitofp(values, context.get_value_type(lanes)) if is_bytes else values


@lower_builtin(store, types.Array, types.Integer, _Lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, _, lanes = signature.args
    builder.store(arguments[2], _address(context, builder, row, arguments, lanes.count), align=1)
    return context.get_dummy_value()


@lower_builtin(prefetch, types.Array, types.Integer)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature.args[0], arguments, 1)
    form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
    to_read_data_soon = _INDEX(0), _INDEX(3), _INDEX(1)
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *to_read_data_soon])
    return context.get_dummy_value()


def _call(builder: Any, name: str, lanes: _Lanes, result: Any, arguments: list[Any]) -> Any:
    name = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
    form = ir.FunctionType(result, [each.type for each in arguments])
    function = cgutils.get_or_insert_function(builder.module, form, name)
    return builder.call(function, arguments, fastmath=_FLAGS)


@lower_builtin(total, _Lanes)
def _total(_context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    number = arguments[0].type.element
    return _call(builder, "vector.reduce.fadd", signature.args[0], number, [number(0), *arguments])


@lower_builtin(root, _Lanes)
def _root(_context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _call(builder, "sqrt", signature.args[0], arguments[0].type, [*arguments])


def _define(function: Callable[[Any, Any], Any], instruction: str) -> None:
    """A number on either side is cast to the lanes' precision, and stands in each of them."""

    def typer(a: Any, b: Any) -> Any:
        lanes, other = (a, b) if isinstance(a, _Lanes) else (b, a)
        fits = isinstance(lanes, _Lanes) and (other == lanes or isinstance(other, types.Number))
        return lanes if fits else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, operands = signature.return_type, []
        for kind, value in zip(signature.args, arguments, strict=True):
            if kind != lanes:
                empty = context.get_value_type(lanes)(None)
                number = context.cast(builder, value, kind, lanes.dtype)
                first = builder.insert_element(empty, number, _INDEX(0))
                zeros = ir.VectorType(_INDEX, lanes.count)(None)
                value = builder.shuffle_vector(first, empty, zeros)
            operands.append(value)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    type_callable(function)(lambda _context: typer)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(lower)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
