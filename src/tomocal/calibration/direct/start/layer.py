"""The layer that a plate lies in. A fit as deep as the rays reach is slow and loose."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct.data.extent import halving_evenly
from tomocal.calibration.direct.solve.image_prior import gradient
from tomocal.geometry import ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.vectors import space_rays

# A slice holds something if it has this share of the detail of the fullest one.
_FAINT = 0.06, 0.015
_MARGIN_VOXELS = 2
_WORTHWHILE = 0.45


def thinner_volumes(
    whole: VolumeGrid, image: Tensor, grid: VolumeGrid, geometry: ScanGeometry
) -> Iterator[tuple[VolumeGrid, float]]:
    """Parts of `whole` around the detail of a rough `image` on `grid`, the thinnest first.

    Each comes with the share of the detail that it leaves out.
    No view shows at what height an even layer lies, so only detail counts.
    """
    seen = min(grid.size, round(geometry.columns * geometry.pixel_size_at_axis / grid.pixel_size))
    middle = grid.middle_rows(seen)
    detail = torch.hypot(*gradient(image[:, middle, middle])).square().mean((1, 2)).cpu().numpy()
    heights = grid.middle + grid.pixel_size * (np.arange(grid.slices) - (grid.slices - 1) / 2)
    for share in _FAINT:
        ends = heights[detail >= share * detail.max()][[0, -1]]
        ends += grid.pixel_size * _MARGIN_VOXELS * np.array([-1, 1])
        size = 2 * _reach(geometry, ends) / whole.pixel_size + 4
        size = size if whole.is_filled else min(size, whole.size)
        depth = np.ptp(ends) / whole.pixel_size
        if size**2 * depth < _WORTHWHILE * whole.size**2 * whole.slices:
            size, count = halving_evenly(size, depth)
            outside = detail[heights != heights.clip(*ends)].sum() / (detail.sum() + 1e-30)
            yield replace(whole, size=size, slices=count, middle=float(ends.mean())), outside


def _reach(geometry: ScanGeometry, heights: np.ndarray) -> float:
    """How far from the axis the rays run between two heights; without end if some run level."""
    corners = itertools.product((0, geometry.columns - 1), (0, (geometry.rows or 1) - 1), (1,))
    points, directions = (space_rays(geometry) @ np.transpose(list(corners))).transpose(1, 2, 0, 3)
    if directions[2].min() <= 0 <= directions[2].max():
        return np.inf
    lengths = (heights[:, None, None] - points[2]) / directions[2]
    return float(np.hypot(*(points[:2, None] + lengths * directions[:2, None])).max())
