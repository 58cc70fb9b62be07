"""A vector of 16 floats for Numba.

Numba's auto-vectoriser gives up on interpolation loops. These primitives emit generic LLVM vector
code, which LLVM lowers to whatever the processor has. None of them checks bounds, and arrays must
be C-contiguous; an index counts elements from the start of the array.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from tomocal.operators.cpu.vector_type import (
    F32,
    F64,
    FLOATS,
    I32,
    I64,
    INTS,
    WIDTH,
    address_of,
    as_floats,
    broadcast,
    floats,
    ints,
    shuffle,
)

OVERREAD = 2 * WIDTH + 1


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_floats(context, builder, values[0], signature.args[0])

    return floats(value), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, signature.args, values, FLOATS)
        return builder.load(address, align=4, typ=FLOATS)

    return floats(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature.args, values, values[2].type)
        builder.store(values[2], address, align=4)

    return types.void(array, index, vector), emit


@intrinsic
def locate(typing: Any, position: Any, last: Any) -> Any:
    """The whole and fractional parts of `position`, clamped into [0, last]. NaN becomes 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low = ir.Constant(FLOATS, [0.0] * WIDTH)
        high = as_floats(context, builder, values[1], signature.args[1])
        clamped = builder.select(builder.fcmp_ordered(">", values[0], low), values[0], low)
        clamped = builder.select(builder.fcmp_ordered("<", clamped, high), clamped, high)
        whole = builder.fptosi(clamped, INTS)
        fraction = builder.fsub(clamped, builder.sitofp(whole, FLOATS))
        return context.make_tuple(builder, signature.return_type, [whole, fraction])

    return types.Tuple([ints, floats])(position, last), emit


def _per_lane(builder: Any, offsets: Any, fetch: Callable[[Any], Any]) -> Any:
    vector = ir.Constant(FLOATS, ir.Undefined)
    for lane in map(I32, range(WIDTH)):
        vector = builder.insert_element(vector, fetch(builder.extract_element(offsets, lane)), lane)
    return vector


def _from_window(builder: Any, window: Any, offsets: Any) -> Any:
    """window[offsets] for offsets below 32, in the form that LLVM turns into permutes."""
    within = builder.and_(offsets, ir.Constant(INTS, [WIDTH - 1] * WIDTH))
    halves = []
    for half in (0, WIDTH):
        address = builder.gep(window, [I32(half)], source_etype=F32)
        values = builder.load(builder.bitcast(address, FLOATS.as_pointer()), align=4, typ=FLOATS)
        halves.append(_per_lane(builder, within, partial(builder.extract_element, values)))
    return builder.select(builder.icmp_signed("==", within, offsets), *halves)


def _loaded_pairs(builder: Any, base: Any, offsets: Any) -> list[Any]:
    """base[offsets] and the elements after them, by one 8-byte load for each lane."""
    words = ir.Constant(ir.VectorType(F64, WIDTH), ir.Undefined)
    for lane in map(I32, range(WIDTH)):
        offset = builder.zext(builder.extract_element(offsets, lane), I64)
        address = builder.bitcast(builder.gep(base, [offset], source_etype=F32), F64.as_pointer())
        words = builder.insert_element(words, builder.load(address, align=4, typ=F64), lane)
    both = builder.bitcast(words, ir.VectorType(F32, 2 * WIDTH))
    return [shuffle(builder, both, both, list(range(step, 2 * WIDTH, 2))) for step in (0, 1)]


def _permuted_pairs(builder: Any, base: Any, offsets: Any) -> list[Any]:
    """The same, picked out of contiguous loads if the offsets lie close together."""
    ends = [builder.extract_element(offsets, I32(lane)) for lane in (0, WIDTH - 1)]
    least = builder.select(builder.icmp_signed("<", *ends), *ends)
    relative = builder.sub(offsets, broadcast(builder, least))
    far = builder.icmp_unsigned(">=", relative, ir.Constant(INTS, [2 * WIDTH] * WIDTH))
    bits = ir.IntType(WIDTH)
    close = builder.icmp_unsigned("==", builder.bitcast(far, bits), bits(0))
    outputs = [cgutils.alloca_once(builder, FLOATS) for _ in range(2)]
    with builder.if_else(close, likely=True) as (windowed, scattered):
        with windowed:
            for step, output in enumerate(outputs):
                window = builder.gep(base, [builder.add(least, I32(step))], source_etype=F32)
                builder.store(_from_window(builder, window, relative), output)
        with scattered:
            for values, output in zip(_loaded_pairs(builder, base, offsets), outputs, strict=True):
                builder.store(values, output)
    return [builder.load(output, typ=FLOATS) for output in outputs]


def _has_wide_permutes(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


@intrinsic
def gather_pairs(typing: Any, array: Any, start: Any, offsets: Any) -> Any:
    """array[start + offsets] and the elements after them. May read `OVERREAD` elements further.

    Hardware gathers are microcoded on many processors. Permutes are fastest, but only AVX-512 has
    them for 16 lanes: elsewhere LLVM would imitate each through memory.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        base = address_of(context, builder, signature.args, values, F32)
        pairs = _permuted_pairs if _has_wide_permutes(context) else _loaded_pairs
        return context.make_tuple(builder, signature.return_type, pairs(builder, base, values[2]))

    return types.UniTuple(floats, 2)(array, start, offsets), emit


@intrinsic
def positive(typing: Any, vector: Any) -> Any:
    """max(vector, 0)."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = ir.Constant(FLOATS, [0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered(">", values[0], zero), values[0], zero)

    return floats(vector), emit


@intrinsic
def store_pairs(typing: Any, array: Any, index: Any, first: Any, second: Any) -> Any:
    """Write first[0], second[0], first[1], … from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        order = [lane + half * WIDTH for lane in range(WIDTH) for half in (0, 1)]
        pairs = shuffle(builder, values[2], values[3], order)
        address = address_of(context, builder, signature.args, values, pairs.type)
        builder.store(pairs, address, align=4)

    return types.void(array, index, first, second), emit


@intrinsic
def scatter_pairs(
    typing: Any, sums: Any, start: Any, offsets: Any, first: Any, pairs: Any, first_pair: Any
) -> Any:
    """For each lane k, add pairs[first_pair + 2k] to sums[start + 2·offsets[first + k]].

    Lanes run one after another, so they may share an offset.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pair = ir.VectorType(F32, 2)
        target, index, source = (
            address_of(context, builder, signature.args[k:], values[k:], pointee)
            for k, pointee in ((0, pair), (2, I32), (4, pair))
        )
        for lane in map(I64, range(WIDTH)):
            offset = builder.load(builder.gep(index, [lane], source_etype=I32), typ=I32)
            address = builder.gep(target, [builder.sext(offset, I64)], source_etype=pair)
            term = builder.load(builder.gep(source, [lane], source_etype=pair), align=4, typ=pair)
            total = builder.fadd(builder.load(address, align=4, typ=pair), term)
            builder.store(total, address, align=4)

    return types.void(sums, start, offsets, first, pairs, first_pair), emit


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            operands = [as_floats(context, builder, *pair) for pair in pairs]
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return floats(left, right), emit

    @overload(python_operator, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if floats in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
