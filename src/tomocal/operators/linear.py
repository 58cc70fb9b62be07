"""Autograd for a linear map that comes with its transpose."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tomocal.operators.cores import leave_cores_to_others

LinearMap = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, forward: LinearMap, transpose: LinearMap) -> Tensor:
        ctx.maps = (transpose, forward)
        return forward(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(gradient, *ctx.maps), None, None


def apply_linear(values: Tensor, forward: LinearMap, transpose: LinearMap) -> Tensor:
    """`forward(values)`, differentiable to any order."""
    leave_cores_to_others()
    if values.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(values, forward, transpose)
    return forward(values)
