"""Autograd for a linear map that comes with its transpose."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from tomocal.operators.cores import leave_cores_to_others

LinearMap = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, forward: LinearMap, transpose: LinearMap) -> Tensor:
        return forward(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(gradient, *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return apply_linear(tangent, *ctx.maps)

    @staticmethod
    def vmap(info: Any, axes: tuple, values: Tensor, *maps: LinearMap) -> tuple[Tensor, int]:
        found = apply_linear(values.movedim(axes[0], 0).flatten(0, 1), *maps)
        return found.unflatten(0, (info.batch_size, -1)), 0


def is_transformed(values: Tensor) -> bool:
    """Whether forward mode or `torch.func` follows it, which compiled kernels would lose."""
    return torch._C._are_functorch_transforms_active() or unpack_dual(values).tangent is not None


def apply_linear(values: Tensor, forward: LinearMap, transpose: LinearMap) -> Tensor:
    """`forward(values)`, differentiable to any order. The first axis is a batch."""
    leave_cores_to_others()
    if (values.requires_grad and torch.is_grad_enabled()) or is_transformed(values):
        return _Linear.apply(values, forward, transpose)
    return forward(values)
