"""The operators as torch's own, with derivatives in the image and in the geometry.

`tomocal::apply` is opaque to `torch.compile`, and has a rule for `vmap`. Forward mode and
`torch.func` need an `autograd.Function` around it, which in turn the compiler cannot trace.
"""

import math
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from tomocal.operators.fields import Packed, part_shapes

if TYPE_CHECKING:
    from tomocal.operators.base import Operator

# A registered operator takes only tensors and plain values, so it finds ours by their `id`.
ALIVE: "WeakValueDictionary[int, Operator]" = WeakValueDictionary()
_TRANSPOSE = {"project": "backproject", "backproject": "project"}
# In pixels: far above float32's rounding, and far below any detail.
SMALL_MOVE = 0.02


def applied(operator: "Operator", job: str, values: Tensor, names: str, vector: Tensor) -> Tensor:
    """`job` is "project" or "backproject". `vector` packs the fields that `names` lists."""
    shapes = list(operator.image_shape), list(operator._projection_shape)
    return _call(values, vector, job, id(operator), names, *shapes)


class _Opaque(tuple):
    """`vmap` would take the lists in a plain tuple apart."""


def _call(values: Tensor, vector: Tensor, *rest: Any) -> Tensor:
    if torch.compiler.is_compiling():
        return _apply(values, vector, *rest)
    return _Apply.apply(values, vector, _Opaque(rest))


@torch.library.custom_op("tomocal::apply", mutates_args=())
def _apply(
    values: Tensor,
    vector: Tensor,
    job: str,
    key: int,
    names: str,
    image_shape: list[int],
    shape: list[int],
) -> Tensor:
    """Two more jobs serve the derivatives.

    "slopes" gives those of the projections in each part of the vector. "change" gives that of the
    backprojection along the vector's second half.
    """
    if (nominal := ALIVE.get(key)) is None:
        raise RuntimeError("A compiled graph outlived its operator. Keep a reference to that.")
    numbers = vector.detach().numpy().reshape(1 + (job == "change"), -1)
    fields = Packed(nominal.geometry, names.split(), numbers[0])
    operator = nominal._moved(fields) if names else nominal
    single = values.detach().to(torch.promote_types(values.dtype, torch.float32))
    if job == "slopes":
        found = torch.stack(operator._slopes(single, fields), -1 - len(shape))
    elif job == "change":
        geometry, step = fields.along(numbers[1], SMALL_MOVE)
        moved = operator.with_geometry(geometry)
        found = (moved._transposed(single) - operator._transposed(single)) / step
    else:
        found = (operator._forward if job == "project" else operator._transposed)(single)
    return found.to(single.dtype if job == "slopes" else values.dtype).contiguous()


@_apply.register_fake
def _empty(
    values: Tensor,
    vector: Tensor,
    job: str,
    key: int,
    names: str,
    image_shape: list[int],
    shape: list[int],
) -> Tensor:
    if job in ("backproject", "change"):
        return values.new_empty(*values.shape[: -len(shape)], *image_shape)
    batch = values.shape[: -len(image_shape)]
    if job == "project":
        return values.new_empty(*batch, *shape)
    dtype = torch.promote_types(values.dtype, torch.float32)
    return values.new_empty(*batch, len(part_shapes(names.split(), shape)), *shape, dtype=dtype)


@_apply.register_vmap
def _batched(info: Any, axes: tuple, values: Tensor, vector: Tensor, *rest: Any) -> tuple:
    if axes[1] is None:
        return _apply(values.movedim(axes[0], 0), vector, *rest), 0
    each = [values] * info.batch_size if axes[0] is None else values.unbind(axes[0])
    pairs = zip(each, vector.unbind(axes[1]), strict=True)
    return torch.stack([_apply(*pair, *rest) for pair in pairs]), 0


def _remember(ctx: Any, inputs: tuple, output: Tensor) -> None:
    values, vector, ctx.job, *ctx.rest = inputs
    ctx.operator = ALIVE.get(ctx.rest[0])  # So that it lives as long as the graph.
    ctx.save_for_backward(values if ctx.needs_input_grad[1] else None, vector)


def _slopes(ctx: Any, image: Tensor, vector: Tensor) -> list[tuple[Tensor, tuple[int, ...]]]:
    """For each part of the vector, the derivative of the projections and the part's shape."""
    _, names, _, shape = ctx.rest
    planes = _call(image, vector, "slopes", *ctx.rest).unbind(-1 - len(shape))
    return list(zip(planes, part_shapes(names.split(), shape), strict=True))


def _transposed_job(ctx: Any) -> str:
    if ctx.job not in _TRANSPOSE:
        raise NotImplementedError("A derivative in the geometry cannot be differentiated again.")
    return _TRANSPOSE[ctx.job]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    (values, vector), transposed = ctx.saved_tensors, _transposed_job(ctx)
    by_values = by_vector = None
    if ctx.needs_input_grad[0]:
        by_values = _call(gradient, vector, transposed, *ctx.rest)
    if ctx.needs_input_grad[1]:
        image, weights = (values, gradient) if ctx.job == "project" else (gradient, values)
        sums = [(plane * weights).sum_to_size(part) for plane, part in _slopes(ctx, image, vector)]
        by_vector = torch.cat([one.flatten() for one in sums]).cpu().double()
    return by_values, by_vector, None, None, None, None, None


_apply.register_autograd(_backward, setup_context=_remember)


class _Apply(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, vector: Tensor, rest: _Opaque) -> Tensor:
        return _apply(values, vector, *rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _remember(ctx, (*inputs[:2], *inputs[2]), output)
        ctx.save_for_forward(*inputs[:2])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        return (None,) * 3 if gradient is None else _backward(ctx, gradient)[:3]

    @staticmethod
    def jvp(ctx: Any, of_values: Tensor | None, of_vector: Tensor | None, *_: None) -> Tensor:
        (values, vector), terms = ctx.saved_tensors, []
        _transposed_job(ctx)
        if of_values is not None:
            terms.append(_call(of_values, vector, ctx.job, *ctx.rest))
        if of_vector is not None and ctx.job == "backproject":
            terms.append(_call(values, torch.cat([vector, of_vector]), "change", *ctx.rest))
        elif of_vector is not None:
            slopes = _slopes(ctx, values, vector)
            changes = of_vector.split([math.prod(part) for _, part in slopes])
            for (plane, part), change in zip(slopes, changes, strict=True):
                terms.append(plane * change.to(plane).reshape(part))
        return sum(terms[1:], terms[0]).to(values.dtype)
