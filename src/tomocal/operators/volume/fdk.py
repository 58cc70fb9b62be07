"""Feldkamp's method, whose parallel limit is laminography's FBP.

Each view is first carried onto an upright detector through the axis. There the ramp runs along
the orbit, and a column of voxels falls on one column of pixels.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.errors import InputError
from tomocal.geometry import FanBeam, ImageGrid, ScanGeometry
from tomocal.geometry.landmarks import cameras
from tomocal.geometry.redundancy import slice_weights
from tomocal.geometry.travel import view_height
from tomocal.geometry.vectors import slice_heights
from tomocal.operators.cores import leave_cores_to_others
from tomocal.operators.filtering import RampFilter, regular_columns
from tomocal.operators.kernels import kernels_for
from tomocal.operators.linear import apply_linear
from tomocal.operators.resampling import levelled, sample_axis, sample_planes, through_lens
from tomocal.operators.transfers import at_once, beside
from tomocal.operators.volume.deformation import Deformations

Array = NDArray[np.float64]
Views = NDArray[np.intp]
Reader = Callable[[Views, slice], Tensor]
"""Gives the projections of some ascending views and of some rows."""

_PIXELS_AT_ONCE = 1 << 20
_NEAREST = 0.9
# Where the source travels, slices share weights over this part of a view's height, or so many.
_THIN, _MOST_SLICES = 1 / 16, 16


class Feldkamp:
    """For the voxels of `grid` in the slices at `heights`, which are evenly spaced."""

    def __init__(self, geometry: ScanGeometry, grid: ImageGrid, heights: Array) -> None:
        self._geometry, self._grid, self._heights = geometry, grid, heights
        self._whole = None if geometry.travels else _Slab(geometry, grid, heights)

    def __call__(self, read: Reader) -> Tensor:
        """(slice, y, x). Only a few views are held at a time."""
        if self._whole:
            return self._whole(read)
        scan, voxel = self._geometry, self._geometry.pixel_size_at_axis
        count = int(np.clip(_THIN * view_height(scan) / voxel, 2, _MOST_SLICES))
        # Counted from the image's own first slice, so that no cut into slabs shows.
        start = slice_heights(scan)[0] - 0.499 * voxel
        groups = (self._heights - start) // (count * voxel)
        return torch.cat(
            [
                self._around(
                    start + (group + 0.5) * count * voxel, self._heights[groups == group], read
                )
                for group in np.unique(groups)
            ]
        )

    def _around(self, middle: float, heights: Array, read: Reader) -> Tensor:
        scan, size = self._geometry, self._grid.size
        square = levelled(scan, scan.rows)
        across = square.detector_coordinates() * scan.pixel_size_at_axis / scan.pixel_size
        views, weights = slice_weights(scan, across, middle)
        if not views.size:
            return read(np.zeros(1, np.intp), slice(0, 1)).new_zeros(len(heights), size, size)
        slab = _Slab(scan.select_views(views), self._grid, heights, weights)
        return slab(lambda some, rows: read(views[some], rows))


class _Slab:
    """Slices that share the rays' `weights`, which are a circle's unless given.

    A map takes (1, y, x, slice) to (column·U, row·U, U) on a filtered view that has one column of
    zeros before it, and the voxel gets 1/U² of what it finds there.
    """

    def __init__(
        self, geometry: ScanGeometry, grid: ImageGrid, heights: Array, weights: Array | None = None
    ) -> None:
        self._geometry, pitch = geometry, geometry.pixel_size_at_axis
        self._margin = _margin_near_source(geometry, grid)
        grid = ImageGrid(grid.size - 2 * self._margin, grid.pixel_size)
        self._states, self._more = None, 0
        if motion := geometry.motion:  # What the slices hold passes through others.
            self._more = math.ceil(motion.reach[2] / grid.pixel_size) + 2
            steps = np.arange(-self._more, len(heights) + self._more)
            heights = heights[0] + steps * grid.pixel_size
            self._states = Deformations(motion, grid, heights)
        self._shape, self._cameras = (len(heights), grid.size), cameras(geometry)
        self._columns = regular_columns(geometry)
        lean = np.deg2rad(geometry.lean_deg + geometry.nod_deg)
        # The ray to height z on the upright detector climbs by rise + z·spread.
        self._rise, self._spread = np.tan(lean), 1 / (geometry.source_distances() * np.cos(lean))
        radius = 1 / float(self._spread.mean()) if geometry.fan else None
        square = levelled(geometry, geometry.rows)
        flat = ScanGeometry(
            geometry.angles_deg,
            geometry.columns,
            pixel_size=pitch,
            centre_px=square.centre_px,
            shift_u_px=square.shift_u_px,
            fan=FanBeam(radius, radius) if radius else None,
        )
        is_turned = geometry.axis_tilt_deg or geometry.is_warped
        self._is_upright = not (lean.any() or is_turned or geometry.travels)
        self._across = flat.detector_coordinates()
        self._ramp = RampFilter(flat, grid, weights)

        turn, half = np.deg2rad(geometry.angles_deg)[:, None], (grid.size - 1) / 2
        x, y = grid.pixel_size * np.array([[-half, 0, 1, 0], [half, -1, 0, 0]])
        across, depth = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        divisor = [1, 0, 0, 0] + depth * self._spread[:, None]
        z = [0, 0, 0, grid.pixel_size] - depth * self._rise[:, None]
        z[:, 0] += heights[0] - geometry.height
        level = ((geometry.rows or 1) - 1) / 2 + geometry.shift_v_px[:, None]
        axes = 1 + self._ramp.geometry.centre_px + square.shift_u_px[:, None]
        maps = np.stack([across / pitch + axes * divisor, z / pitch + level * divisor, divisor], 1)
        self._rows = self._rows_seen(maps, grid.size, len(heights))
        maps[:, 1] -= self._rows[:, :1] * divisor
        self._maps, self._heights = maps, (self._rows - level) * pitch

    def __call__(self, read: Reader) -> Tensor:
        if self._states:
            pairs = zip(self._states.groups, self._states.into_image(), strict=True)
            undone = (back.in_graph(self._smeared(read, views)) for views, back in pairs)
            volume = reduce(torch.add, undone)[self._more : -self._more]
        else:
            volume = self._smeared(read, np.arange(len(self._maps)))
        return pad(volume, [self._margin] * 4) if self._margin else volume

    def _smeared(self, read: Reader, views: Views) -> Tensor:
        parts = self._filtered(read, views)
        first = next(parts)
        parts = itertools.chain([first], parts)
        if first[0].requires_grad:
            return reduce(torch.add, itertools.starmap(self._in_graph, parts))
        return kernels_for(first[0], "volume").smear(parts, *self._shape)

    def _in_graph(self, views: Tensor, maps: Array) -> Tensor:
        """One part's share. Autograd would keep each voxel's place in each view."""
        kernels, (rows, _, columns) = kernels_for(views, "volume"), views.shape

        def smeared(batch: Tensor) -> Tensor:
            return torch.stack([kernels.smear([(v, maps)], *self._shape) for v in batch.detach()])

        def collected(batch: Tensor) -> Tensor:
            return torch.stack([kernels.collect(maps, rows, columns, v) for v in batch.detach()])

        return apply_linear(views[None], smeared, collected)[0]

    def _filtered(self, read: Reader, wanted: Views) -> Iterator[tuple[Tensor, Array]]:
        """As (row, view, column), with their maps."""
        done, most, pixels = 0, _PIXELS_AT_ONCE, self._rows.shape[1] * self._geometry.columns
        while done < len(wanted):
            leave_cores_to_others()
            views = wanted[done : (done := done + max(1, most // pixels))]
            upright, spread = self._upright(read, views), self._spread[views, None]
            most = at_once(_PIXELS_AT_ONCE, upright)
            climbs = beside(upright, self._rise[views, None] + self._heights[views] * spread)
            flat = beside(upright, 1 + (self._across[views] * spread) ** 2)
            # The ramp filter weighs by the cosine within the orbit's plane; this is the rest.
            cosines = (climbs[..., None].square() / flat[:, None]).add_(1).rsqrt_()
            yield self._ramp((upright * cosines).transpose(0, 1), views), self._maps[views]

    def _rows_seen(self, maps: Array, size: int, slices: int) -> Views:
        """For every view, the upright rows that the voxels fall on. The real ones' ends go on."""
        corners = np.stack(np.meshgrid(1, *[[0, size - 1]] * 2, [0, slices - 1])).reshape(4, -1)
        rows = maps[:, 1] @ corners / (maps[:, 2] @ corners)
        ends = np.array([rows.min(1), rows.max(1)])
        if self._is_upright:
            ends[:] = np.clip([[rows.min()], [rows.max()]], 0, (self._geometry.rows or 1) - 1)
        firsts = np.floor(ends[0]).astype(np.intp)
        return firsts[:, None] + np.arange(math.ceil((ends[1] - firsts).max()) + 1)

    def _upright(self, read: Reader, views: Views) -> Tensor:
        if self._is_upright:
            return self._regular(read(views, slice(self._rows[0, 0], self._rows[0, -1] + 1)))
        scan, maps = self._geometry, self._cameras[views]
        turn = np.deg2rad(scan.angles_deg[views])
        by_u = maps[..., 0] * np.cos(turn)[:, None] + maps[..., 1] * np.sin(turn)[:, None]
        across = by_u.T[..., None] * self._across[views]
        heights = self._heights[views] + scan.height[views, None]
        along = maps[..., 2].T[..., None] * heights + maps[..., 3].T[..., None]
        rim = across[..., None, :] + along[..., [0, -1], None]
        reached = through_lens(scan, *rim[:2] / rim[2])[1].clip(0, (scan.rows or 1) - 1)
        first = max(int(reached.min()) - 1, 0)
        values = self._regular(read(views, slice(first, int(reached.max()) + 3)))
        places = beside(values, across[..., None, :]) + beside(values, along[..., None])
        column, row = through_lens(scan, *places[:2] / places[2])
        return sample_planes(values, row - first, column)

    def _regular(self, values: Tensor) -> Tensor:
        return values if self._columns is None else sample_axis(values, self._columns, dim=-1)


def some_views(scan: Tensor, views: Views) -> Tensor:
    """Neighbours are not copied."""
    run = scan[views[0] : views[-1] + 1]
    return run if len(run) == len(views) else run[beside(run, views - views[0], torch.long)]


def _margin_near_source(geometry: ScanGeometry, grid: ImageGrid) -> int:
    """The voxels to leave empty on each side, so that no corner comes near the source's orbit."""
    if not geometry.fan:
        return 0
    leans = np.deg2rad(geometry.lean_deg + geometry.nod_deg)
    orbit = (geometry.source_distances() * np.cos(leans)).min()
    widest = math.sqrt(2) * _NEAREST * orbit
    if widest < min(grid.width, geometry.columns * geometry.pixel_size_at_axis) / 4:
        raise InputError(
            "The source lies inside the image. Give the distances and the pixel size in one unit."
        )
    return max(0, math.ceil((grid.width - widest) / grid.pixel_size / 2))
