"""A fit's misfit, patch by patch, for the judge's score test."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomocal.calibration.direct.data.source import PIXELS_AT_ONCE
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.judge.selection import FINEST_PX, Patches
from tomocal.model.block import Block, RayBlock

_MOST_BANDS, _PATCHES = 4, 24


def patches_of(solver: Solver, candidates: Sequence[Block]) -> Patches:
    own = [block.name for block in (*solver.model.moving, *candidates) if block.per_view]
    model = solver.model.only(own)
    linear = replace(solver, model=model, hold_noise=True).linearise()
    roots, count = linear.system.weights.sqrt()[:, None], linear.planes.shape[1]
    # Filled in place, since with many views this is the fit's largest array.
    products = np.empty((len(roots), in_patches(roots[0]).shape[-2], count, count + 1))
    step = max(1, PIXELS_AT_ONCE // linear.planes[0].numel())
    for views in (slice(first, first + step) for first in range(0, len(roots), step)):
        both = torch.cat([linear.planes[views], linear.residual[views, None]], 1) * roots[views]
        cut = in_patches(both).transpose(1, 2)
        products[views] = (cut[:, :, :-1] @ cut.mT).cpu().numpy()
    units = [solver.pixel(b) if isinstance(b, RayBlock) else b.width for b in model.moving]
    return Patches(
        model.moving,
        products[..., -1],
        products[..., :-1],
        np.mean(solver.noise**2 / solver.widths[:, model.columns()] ** 2, axis=0),
        FINEST_PX * np.array(units),
        [model.pinned(block, solver.widths) for block in model.moving],
    )


def in_patches(values: Tensor) -> Tensor:
    """(..., row, column) → (..., patch, pixel), filled up with zeros."""
    rows, columns = values.shape[-2:]
    bands = min(_MOST_BANDS, math.ceil(rows / 4))
    zones = min(_PATCHES // max(bands, 2), columns // 3)
    padded = pad(values, (0, -columns % zones, 0, -rows % bands))
    cut = padded.unflatten(-1, (zones, -1)).unflatten(-3, (bands, -1)).transpose(-3, -2)
    return cut.flatten(-2).flatten(-3, -2)
