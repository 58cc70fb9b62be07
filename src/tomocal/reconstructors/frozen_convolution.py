"""A frozen 3×3×3 convolution that stays on the CPU's fast path.

For a batch of one small volume, torch leaves oneDNN for a fallback that is several times slower.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class FrozenConv3d(nn.Module):
    """`convolution` (stride 1, padding 1, with a bias), differentiable in its input only."""

    weight: Tensor
    bias: Tensor
    adjoint: Tensor

    def __init__(self, convolution: nn.Conv3d) -> None:
        super().__init__()
        assert convolution.bias is not None
        weight = convolution.weight.detach()
        adjoint = weight.transpose(0, 1).flip(2, 3, 4)
        self.register_buffer("weight", weight)
        self.register_buffer("bias", convolution.bias.detach())
        self.register_buffer("adjoint", adjoint.contiguous(memory_format=torch.channels_last_3d))

    def forward(self, x: Tensor) -> Tensor:
        if x.is_cpu and x.dtype == torch.float32 and torch.backends.mkldnn.is_available():
            return _OneDnn.apply(x, self.weight, self.bias, self.adjoint)
        return functional.conv3d(x, self.weight, self.bias, padding=1)


class _OneDnn(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, adjoint: Tensor) -> Any:
        ctx.save_for_backward(weight, adjoint)
        return torch.mkldnn_convolution(x, weight, bias, (1, 1, 1), (1, 1, 1), (1, 1, 1), 1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        weight, adjoint = ctx.saved_tensors
        return _OneDnn.apply(gradient, adjoint, None, weight), None, None, None
