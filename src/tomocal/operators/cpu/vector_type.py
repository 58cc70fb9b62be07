"""Numba's type for 16 floats, and what its primitives need to emit LLVM code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

WIDTH = 16

F32, F64, I32, I64 = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
FLOATS, INTS = ir.VectorType(F32, WIDTH), ir.VectorType(I32, WIDTH)


class _Vector(types.Type):
    def __init__(self, name: str, llvm_type: Any) -> None:
        self.llvm_type = llvm_type
        super().__init__(name=name)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm_type)


floats, ints = _Vector("floats16", FLOATS), _Vector("ints16", INTS)


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(order)), order))


def broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * WIDTH)


def as_floats(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == floats:
        return value
    return broadcast(builder, context.cast(builder, value, kind, types.float32))


def address_of(context: Any, builder: Any, kinds: Any, values: Any, pointee: Any) -> Any:
    """The address of values[0].flat[values[1]], as a pointer to `pointee`."""
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], kinds[1], types.int64)
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())
