"""Squares and halves of vectors, on the terms of `simd`. A stride is that of a square's rows."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tomocal.operators.cpu.vector_type import (
    F32,
    I64,
    WIDTH,
    address_of,
    as_floats,
    floats,
    shuffle,
)

_PATCH, HALF = 4, WIDTH // 2


def _rows(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Pointers to the rows of the square at (array, index, stride)."""
    first = address_of(context, builder, kinds, values, F32)
    stride = context.cast(builder, values[2], kinds[2], types.int64)
    offsets = (builder.mul(stride, I64(row)) for row in range(_PATCH))
    row_pointer = ir.VectorType(F32, _PATCH).as_pointer()
    return [
        builder.bitcast(builder.gep(first, [o], source_etype=F32), row_pointer) for o in offsets
    ]


@intrinsic
def load_patch(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """4 × 4 floats, row after row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _rows(context, builder, signature.args, values)
        rows = [builder.load(row, align=4, typ=ir.VectorType(F32, _PATCH)) for row in pointers]
        pairs = [shuffle(builder, rows[k], rows[k + 1], list(range(2 * _PATCH))) for k in (0, 2)]
        return shuffle(builder, pairs[0], pairs[1], list(range(WIDTH)))

    return floats(array, index, stride), emit


@intrinsic
def store_patch(typing: Any, array: Any, index: Any, stride: Any, patch: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for row, pointer in enumerate(_rows(context, builder, signature.args, values)):
            lanes = list(range(row * _PATCH, (row + 1) * _PATCH))
            builder.store(shuffle(builder, values[3], values[3], lanes), pointer, align=4)

    return types.void(array, index, stride, patch), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, count = values[0], WIDTH
        while count := count // 2:
            parts = (list(range(first, first + count)) for first in (0, count))
            sums = builder.fadd(*(shuffle(builder, sums, sums, lanes) for lanes in parts))
        return builder.extract_element(sums, I64(0))

    return types.float32(vector), emit


@intrinsic
def halves(typing: Any, first: Any, second: Any) -> Any:
    """One value in the first 8 lanes, and another in the rest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        one, other = (as_floats(context, builder, *pair) for pair in pairs)
        return shuffle(builder, one, other, [0] * HALF + [WIDTH] * HALF)

    return floats(first, second), emit


@intrinsic
def load_halves(typing: Any, array: Any, first: Any, second: Any) -> Any:
    """8 floats from each of two places."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half, kinds = ir.VectorType(F32, HALF), signature.args
        places = (address_of(context, builder, kinds[::k], values[::k], half) for k in (1, 2))
        one, other = (builder.load(place, align=4, typ=half) for place in places)
        return shuffle(builder, one, other, list(range(WIDTH)))

    return floats(array, first, second), emit
