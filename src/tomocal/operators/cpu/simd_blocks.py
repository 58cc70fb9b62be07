"""Squares of floats for Numba, on the terms of `simd`. A stride is that of the square's rows."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tomocal.operators.cpu.vector_type import F32, I64, WIDTH, address_of, floats, shuffle

_PATCH, _BLOCK = 4, 8


def _rows(context: Any, builder: Any, kinds: Any, values: Any, side: int) -> list[Any]:
    """Pointers to the rows of the square at (array, index, stride)."""
    first = address_of(context, builder, kinds, values, F32)
    stride = context.cast(builder, values[2], kinds[2], types.int64)
    offsets = (builder.mul(stride, I64(row)) for row in range(side))
    row_pointer = ir.VectorType(F32, side).as_pointer()
    return [
        builder.bitcast(builder.gep(first, [o], source_etype=F32), row_pointer) for o in offsets
    ]


def _loaded(context: Any, builder: Any, kinds: Any, values: Any, side: int) -> list[Any]:
    pointers = _rows(context, builder, kinds, values, side)
    return [builder.load(row, align=4, typ=ir.VectorType(F32, side)) for row in pointers]


@intrinsic
def load_patch(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """4 × 4 floats, row after row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _loaded(context, builder, signature.args, values, _PATCH)
        halves = [shuffle(builder, rows[k], rows[k + 1], list(range(2 * _PATCH))) for k in (0, 2)]
        return shuffle(builder, halves[0], halves[1], list(range(WIDTH)))

    return floats(array, index, stride), emit


@intrinsic
def store_patch(typing: Any, array: Any, index: Any, stride: Any, patch: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for row, pointer in enumerate(_rows(context, builder, signature.args, values, _PATCH)):
            lanes = list(range(row * _PATCH, (row + 1) * _PATCH))
            builder.store(shuffle(builder, values[3], values[3], lanes), pointer, align=4)

    return types.void(array, index, stride, patch), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, count = values[0], WIDTH
        while count := count // 2:
            halves = (list(range(first, first + count)) for first in (0, count))
            sums = builder.fadd(*(shuffle(builder, sums, sums, lanes) for lanes in halves))
        return builder.extract_element(sums, I64(0))

    return types.float32(vector), emit


@intrinsic
def transpose_block(
    typing: Any, source: Any, index: Any, stride: Any, target: Any, at: Any, target_stride: Any
) -> Any:
    """Copy 8 × 8 floats, rows to columns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows = _loaded(context, builder, signature.args, values, _BLOCK)
        # Each round is a pair of AVX's instructions.
        for apart, *orders in (
            (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
            (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
            (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
        ):
            for low in (row for row in range(_BLOCK) if not row & apart):
                pair = rows[low], rows[low + apart]
                rows[low], rows[low + apart] = (shuffle(builder, *pair, one) for one in orders)
        pointers = _rows(context, builder, signature.args[3:], values[3:], _BLOCK)
        for pointer, row in zip(pointers, (0, 2, 1, 3, 4, 6, 5, 7), strict=True):
            builder.store(rows[row], pointer, align=4)

    return types.void(source, index, stride, target, at, target_stride), emit
