"""A vector of 16 floats for Numba.

Numba's auto-vectoriser gives up on interpolation loops. These primitives emit generic LLVM vector
code, which LLVM lowers to whatever the processor has. None of them checks bounds, and arrays must
be C-contiguous; an index counts elements from the start of the array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16

_F32, _I32, _I64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(_F32, WIDTH), ir.VectorType(_I32, WIDTH)


class _Vector(types.Type):
    def __init__(self, name: str, llvm_type: Any) -> None:
        self.llvm_type = llvm_type
        super().__init__(name=name)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm_type)


_floats, _ints = _Vector("floats16", _FLOATS), _Vector("ints16", _INTS)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_I32, len(order)), order)
    )


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), empty, [0] * WIDTH)


def _as_floats(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _floats:
        return value
    return _broadcast(builder, context.cast(builder, value, kind, types.float32))


def _address(context: Any, builder: Any, kinds: Any, values: Any, pointee: Any) -> Any:
    """The address of values[0].flat[values[1]], as a pointer to `pointee`."""
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], kinds[1], types.int64)
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_floats(context, builder, values[0], signature.args[0])

    return _floats(value), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature.args, values, _FLOATS)
        return builder.load(address, align=4, typ=_FLOATS)

    return _floats(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature.args, values, values[2].type)
        builder.store(values[2], address, align=4)

    return types.void(array, index, vector), emit


@intrinsic
def locate(typing: Any, position: Any, last: Any) -> Any:
    """The whole and fractional parts of `position`, clamped into [0, last]. NaN becomes 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low = ir.Constant(_FLOATS, [0.0] * WIDTH)
        high = _as_floats(context, builder, values[1], signature.args[1])
        clamped = builder.select(builder.fcmp_ordered(">", values[0], low), values[0], low)
        clamped = builder.select(builder.fcmp_ordered("<", clamped, high), clamped, high)
        whole = builder.fptosi(clamped, _INTS)
        fraction = builder.fsub(clamped, builder.sitofp(whole, _FLOATS))
        return context.make_tuple(builder, signature.return_type, [whole, fraction])

    return types.Tuple([_ints, _floats])(position, last), emit


@intrinsic
def gather_pairs(typing: Any, array: Any, start: Any, offsets: Any) -> Any:
    """array[start + offsets] and the elements after them, fetched together as 64-bit words."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, mask = ir.VectorType(_I64, WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
        pointers = ir.VectorType(_I64.as_pointer(), WIDTH)
        base = builder.ptrtoint(_address(context, builder, signature.args, values, _F32), _I64)
        steps = builder.mul(builder.sext(values[2], words), ir.Constant(words, [4] * WIDTH))
        addresses = builder.inttoptr(builder.add(_broadcast(builder, base), steps), pointers)
        gather = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(words, [pointers, _I32, mask, words]),
            f"llvm.masked.gather.v{WIDTH}i64.v{WIDTH}p0",
        )
        everywhere, zeros = ir.Constant(mask, [1] * WIDTH), ir.Constant(words, [0] * WIDTH)
        fetched = builder.call(gather, [addresses, _I32(4), everywhere, zeros])
        pairs = builder.bitcast(fetched, ir.VectorType(_F32, 2 * WIDTH))
        halves = [_shuffle(builder, pairs, pairs, list(range(k, 2 * WIDTH, 2))) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_floats, 2)(array, start, offsets), emit


@intrinsic
def store_pairs(typing: Any, array: Any, index: Any, first: Any, second: Any) -> Any:
    """Write first[0], second[0], first[1], … from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        order = [lane + half * WIDTH for lane in range(WIDTH) for half in (0, 1)]
        pairs = _shuffle(builder, values[2], values[3], order)
        address = _address(context, builder, signature.args, values, pairs.type)
        builder.store(pairs, address, align=4)

    return types.void(array, index, first, second), emit


@intrinsic
def scatter_pairs(
    typing: Any, sums: Any, start: Any, offsets: Any, first: Any, pairs: Any, first_pair: Any
) -> Any:
    """For each lane k, add the pair at pairs[first_pair + 2k] to sums[start + 2·offsets[first + k]].

    Lanes run one after another, so they may share an offset.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pair = ir.VectorType(_F32, 2)
        target, index, source = (
            _address(context, builder, signature.args[k:], values[k:], pointee)
            for k, pointee in ((0, pair), (2, _I32), (4, pair))
        )
        for lane in map(_I64, range(WIDTH)):
            offset = builder.load(builder.gep(index, [lane], source_etype=_I32), typ=_I32)
            address = builder.gep(target, [builder.sext(offset, _I64)], source_etype=pair)
            term = builder.load(builder.gep(source, [lane], source_etype=pair), align=4, typ=pair)
            total = builder.fadd(builder.load(address, align=4, typ=pair), term)
            builder.store(total, address, align=4)

    return types.void(sums, start, offsets, first, pairs, first_pair), emit


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            operands = [_as_floats(context, builder, *pair) for pair in pairs]
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _floats(left, right), emit

    @overload(python_operator, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if _floats in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
