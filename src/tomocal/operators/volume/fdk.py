"""Filtering for a circular orbit: Feldkamp's method, whose parallel limit is laminography's FBP.

Each view is first carried onto an upright detector through the axis. There the ramp runs along
the orbit, and a column of voxels falls on one column of pixels.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.errors import InputError
from tomocal.geometry import FanBeam, ImageGrid, ScanGeometry
from tomocal.geometry.landmarks import cameras
from tomocal.operators.cores import leave_cores_to_others
from tomocal.operators.filtering import RampFilter, regular_columns
from tomocal.operators.kernels import kernels_for
from tomocal.operators.linear import apply_linear
from tomocal.operators.resampling import sample_axis, sample_planes
from tomocal.operators.transfers import at_once, beside

Array = NDArray[np.float64]
Reader = Callable[[slice, slice], Tensor]
"""Gives the projections of some views and rows."""

_PIXELS_AT_ONCE = 1 << 20
_NEAREST = 0.9


class Feldkamp:
    """For the voxels of `grid` in the slices at `heights`, which are evenly spaced.

    A map takes (1, y, x, slice) to (column·U, row·U, U) on a filtered view that has one column of
    zeros before it, and the voxel gets 1/U² of what it finds there.
    """

    def __init__(self, geometry: ScanGeometry, grid: ImageGrid, heights: Array) -> None:
        self._geometry, pitch = geometry, geometry.pixel_size_at_axis
        self._margin = _margin_near_source(geometry, grid)
        grid = ImageGrid(grid.size - 2 * self._margin, grid.pixel_size)
        self._shape, self._cameras = (len(heights), grid.size), cameras(geometry)
        self._columns = regular_columns(geometry)
        lean = np.deg2rad(geometry.lean_deg + geometry.nod_deg)
        distance = geometry.fan.source_origin if geometry.fan else math.inf
        # The ray to height z on the upright detector climbs by rise + z·spread.
        self._rise, self._spread = np.tan(lean), 1 / (distance * np.cos(lean))
        radius = 1 / float(self._spread.mean()) if geometry.fan else None
        flat = ScanGeometry(
            geometry.angles_deg,
            geometry.columns,
            pixel_size=pitch,
            centre_px=geometry.centre_px,
            shift_u_px=geometry.shift_u_px,
            fan=FanBeam(radius, radius) if radius else None,
        )
        self._is_upright = not (lean.any() or replace(geometry, shift_v_px=0 * lean).mixes_rows)
        self._across, self._ramp = flat.detector_coordinates(), RampFilter(flat, grid)

        turn, half = np.deg2rad(geometry.angles_deg)[:, None], (grid.size - 1) / 2
        x, y = grid.pixel_size * np.array([[-half, 0, 1, 0], [half, -1, 0, 0]])
        across, depth = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        divisor = [1, 0, 0, 0] + depth * self._spread[:, None]
        z = [heights[0], 0, 0, grid.pixel_size] - depth * self._rise[:, None]
        level = ((geometry.rows or 1) - 1) / 2 + geometry.shift_v_px[:, None]
        axes = 1 + self._ramp.geometry.centre_px + geometry.shift_u_px[:, None]
        maps = np.stack([across / pitch + axes * divisor, z / pitch + level * divisor, divisor], 1)
        self._rows = self._rows_seen(maps, grid.size, len(heights))
        maps[:, 1] -= self._rows.start * divisor
        self._maps, self._heights = maps, (np.array(self._rows) - level) * pitch

    def __call__(self, read: Reader) -> Tensor:
        """(slice, y, x). Only a few views are held at a time."""
        parts = self._filtered(read)
        first = next(parts)
        parts = itertools.chain([first], parts)
        if first[0].requires_grad:
            volume = reduce(torch.add, itertools.starmap(self._in_graph, parts))
        else:
            volume = kernels_for(first[0], "volume").smear(parts, *self._shape)
        return pad(volume, [self._margin] * 4) if self._margin else volume

    def _in_graph(self, views: Tensor, maps: Array) -> Tensor:
        """One part's share. Autograd would keep each voxel's place in each view."""
        kernels, (rows, _, columns) = kernels_for(views, "volume"), views.shape

        def smeared(batch: Tensor) -> Tensor:
            return torch.stack([kernels.smear([(v, maps)], *self._shape) for v in batch.detach()])

        def collected(batch: Tensor) -> Tensor:
            return torch.stack([kernels.collect(maps, rows, columns, v) for v in batch.detach()])

        return apply_linear(views[None], smeared, collected)[0]

    def _filtered(self, read: Reader) -> Iterator[tuple[Tensor, Array]]:
        """As (row, view, column), with their maps."""
        views, most, pixels = slice(0, 0), _PIXELS_AT_ONCE, len(self._rows) * self._geometry.columns
        while views.stop < len(self._maps):
            leave_cores_to_others()
            views = slice(views.stop, views.stop + max(1, most // pixels))
            upright, spread = self._upright(read, views), self._spread[views, None]
            most = at_once(_PIXELS_AT_ONCE, upright)
            climbs = beside(upright, self._rise[views, None] + self._heights[views] * spread)
            flat = beside(upright, 1 + (self._across[views] * spread) ** 2)
            # The ramp filter weighs by the cosine within the orbit's plane; this is the rest.
            cosines = (climbs[..., None].square() / flat[:, None]).add_(1).rsqrt_()
            yield self._ramp((upright * cosines).transpose(0, 1), views), self._maps[views]

    def _rows_seen(self, maps: Array, size: int, slices: int) -> range:
        """The upright detector's rows that the voxels fall on. The real one's ends go on."""
        corners = np.stack(np.meshgrid(1, *[[0, size - 1]] * 2, [0, slices - 1])).reshape(4, -1)
        rows = maps[:, 1] @ corners / (maps[:, 2] @ corners)
        ends = np.array([math.floor(rows.min()), math.ceil(rows.max())])
        count = self._geometry.rows or 1
        if self._is_upright:
            ends = ends.clip(0, count - 1)
        return range(int(ends[0]), int(ends[1]) + 1)

    def _upright(self, read: Reader, views: slice) -> Tensor:
        if self._is_upright:
            return self._regular(read(views, slice(self._rows.start, self._rows.stop)))
        turn, maps = np.deg2rad(self._geometry.angles_deg[views]), self._cameras[views]
        by_u = maps[..., 0] * np.cos(turn)[:, None] + maps[..., 1] * np.sin(turn)[:, None]
        across = by_u.T[..., None] * self._across[views]
        along = maps[..., 2].T[..., None] * self._heights[views] + maps[..., 3].T[..., None]
        corners = across[..., None, [0, -1]] + along[..., [0, -1], None]
        reached = np.clip(corners[1] / corners[2], 0, (self._geometry.rows or 1) - 1)
        first = max(int(reached.min()) - 1, 0)
        values = self._regular(read(views, slice(first, int(reached.max()) + 3)))
        column, row, divisor = beside(values, across[..., None, :]) + beside(
            values, along[..., None]
        )
        return sample_planes(values, row / divisor - first, column / divisor)

    def _regular(self, values: Tensor) -> Tensor:
        return values if self._columns is None else sample_axis(values, self._columns, dim=-1)


def _margin_near_source(geometry: ScanGeometry, grid: ImageGrid) -> int:
    """The voxels to leave empty on each side, so that no corner comes near the source's orbit."""
    if not (cone := geometry.fan):
        return 0
    orbit = cone.source_origin * np.cos(np.deg2rad(geometry.lean_deg + geometry.nod_deg)).min()
    widest = math.sqrt(2) * _NEAREST * orbit
    if widest < min(grid.width, geometry.columns * geometry.pixel_size_at_axis) / 4:
        raise InputError(
            "The source lies inside the image. Give the distances and the pixel size in one unit."
        )
    return max(0, math.ceil((grid.width - widest) / grid.pixel_size / 2))
