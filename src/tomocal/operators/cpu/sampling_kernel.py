"""Catmull-Rom interpolation of large stacks in one pass; see `resampling.sample_axis`."""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tomocal.operators.cpu.compiling import compiled
from tomocal.operators.cpu.threads import match_torch

Stacks = NDArray[np.float32]


def sample_stacks(values: Tensor, positions: NDArray[np.float64], dim: int) -> Tensor:
    """`values` is float32 (..., view, row, column), and `dim` is -1 or -2."""
    shape = list(values.shape)
    shape[dim] = positions.shape[dim]
    stacks, out = values.contiguous().view(-1, *values.shape[-3:]), values.new_empty(shape)
    positions = np.broadcast_to(positions, shape[-3:])
    arrays = stacks.numpy(), positions, dim == -2, out.view(-1, *shape[-3:]).numpy()
    # A data loader's worker has one thread, and Numba's pool does not survive its fork.
    if torch.get_num_threads() == 1:
        for view in range(shape[-3]):
            _sample_view(view, *arrays)
    else:
        match_torch()
        _sample_views(*arrays)
    return out


@compiled(parallel=True)
def _sample_views(stacks: Stacks, positions: NDArray[np.float64], down: bool, out: Stacks) -> None:
    for view in prange(out.shape[1]):
        _sample_view(view, stacks, positions, down, out)


@compiled()
def _sample_view(
    view: int, stacks: Stacks, positions: NDArray[np.float64], down: bool, out: Stacks
) -> None:
    last = stacks.shape[2 if down else 3] - 1
    for row in range(out.shape[2]):
        for column in range(out.shape[3]):
            at = min(max(0.0, positions[view, row, column]), last)
            b = int(at)
            a, c, d, f = max(b - 1, 0), min(b + 1, last), min(b + 2, last), at - b
            wa, wb = ((2 - f) * f - 1) * f / 2, ((3 * f - 5) * f * f + 2) / 2
            wc, wd = ((4 - 3 * f) * f + 1) * f / 2, (f - 1) * f * f / 2
            for stack in range(len(out)):
                if down:
                    near = stacks[stack, view, a, column], stacks[stack, view, b, column]
                    far = stacks[stack, view, c, column], stacks[stack, view, d, column]
                else:
                    near = stacks[stack, view, row, a], stacks[stack, view, row, b]
                    far = stacks[stack, view, row, c], stacks[stack, view, row, d]
                total = wa * near[0] + wb * near[1] + wc * far[0] + wd * far[1]
                out[stack, view, row, column] = total
