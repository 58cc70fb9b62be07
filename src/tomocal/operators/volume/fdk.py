"""Feldkamp's method, whose parallel limit is laminography's FBP.

Each view is first carried onto an upright detector through the axis. There the ramp runs along
the orbit, and a column of voxels falls on one column of pixels. On a helix its rows climb as the
source does.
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
from tomocal.geometry.redundancy import Redundancy
from tomocal.geometry.travel import faced_heights, rise_of, view_height
from tomocal.operators.cores import leave_cores_to_others
from tomocal.operators.filtering import RampFilter, regular_columns
from tomocal.operators.kernels import kernels_for
from tomocal.operators.linear import apply_linear
from tomocal.operators.resampling import levelled, sample_axis, sample_planes, through_lens
from tomocal.operators.transfers import at_once, beside, upload

Array = NDArray[np.float64]
Views = NDArray[np.intp]
Reader = Callable[[Views, slice], Tensor]
"""Gives the projections of some ascending views and of some rows."""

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
        self._ramp = RampFilter(flat, grid, weighted=geometry.travels)
        self._slope = _slope_of_helix(geometry, radius)

        turn, half = np.deg2rad(geometry.angles_deg)[:, None], (grid.size - 1) / 2
        x, y = grid.pixel_size * np.array([[-half, 0, 1, 0], [half, -1, 0, 0]])
        across, depth = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        divisor = [1, 0, 0, 0] + depth * self._spread[:, None]
        z = [0, 0, 0, grid.pixel_size] - depth * self._rise[:, None] - across * self._slope
        z[:, 0] += heights[0] - geometry.height
        level = ((geometry.rows or 1) - 1) / 2 + geometry.shift_v_px[:, None]
        axes = 1 + self._ramp.geometry.centre_px + square.shift_u_px[:, None]
        maps = np.stack([across / pitch + axes * divisor, z / pitch + level * divisor, divisor], 1)
        self._views, self._rows = self._rows_seen(maps, level[:, 0], grid.size, len(heights))
        maps[:, 1] -= self._rows[:, :1] * divisor
        self._maps, self._heights = maps, (self._rows - level) * pitch + geometry.height[:, None]
        ends = np.quantile(self._heights[self._views], [0, 1])
        self._shares = Redundancy(geometry, self._across, ends) if geometry.travels else None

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
        done, most, pixels = 0, _PIXELS_AT_ONCE, self._rows.shape[1] * self._geometry.columns
        while done < len(self._views):
            leave_cores_to_others()
            views = self._views[done : (done := done + max(1, most // pixels))]
            upright, spread = self._upright(read, views), self._spread[views, None]
            most, above = at_once(_PIXELS_AT_ONCE, upright), self._heights[views]
            above = above - self._geometry.height[views, None]
            climbs = beside(upright, self._rise[views, None] + above * spread)
            flat = beside(upright, 1 + (self._across[views] * spread) ** 2)
            # The ramp filter weighs by the cosine within the orbit's plane; this is the rest.
            weights = (climbs[..., None].square() / flat[:, None]).add_(1).rsqrt_()
            if self._shares:
                own, mix, rest = upload(upright, *self._shares(views, self._heights[views]))
                weights *= own / (mix @ rest).clamp_(min=1e-20)
            yield self._ramp((upright * weights).transpose(0, 1), views), self._maps[views]

    def _rows_seen(self, maps: Array, level: Array, size: int, slices: int) -> tuple[Views, Views]:
        """The views that count, and for every view the upright rows that the voxels fall on."""
        corners = np.stack(np.meshgrid(1, *[[0, size - 1]] * 2, [0, slices - 1])).reshape(4, -1)
        rows, scan = maps[:, 1] @ corners / (maps[:, 2] @ corners), self._geometry
        ends, views = np.array([rows.min(1), rows.max(1)]), np.arange(len(maps))
        if scan.travels:  # Rays past the detector's ends have no weight.
            reach = faced_heights(scan) - scan.height + view_height(scan) * np.c_[[-0.5, 0.5]]
            ends = ends.clip(*(level + reach / scan.pixel_size_at_axis + [[-1], [1]]))
            views = views[ends[1] > ends[0]] if (ends[1] > ends[0]).any() else views[:1]
        else:  # Here the ends go on.
            ends[:] = [[rows.min()], [rows.max()]]
            ends = ends.clip(0, (scan.rows or 1) - 1) if self._is_upright else ends
        firsts = np.floor(ends[0]).astype(np.intp)
        return views, firsts[:, None] + np.arange(math.ceil((ends[1] - firsts).max()) + 1)

    def _upright(self, read: Reader, views: Views) -> Tensor:
        if self._is_upright:
            return self._regular(read(views, slice(self._rows[0, 0], self._rows[0, -1] + 1)))
        scan, maps = self._geometry, self._cameras[views]
        turn = np.deg2rad(scan.angles_deg[views])
        by_u = maps[..., 0] * np.cos(turn)[:, None] + maps[..., 1] * np.sin(turn)[:, None]
        across = (by_u + self._slope * maps[..., 2]).T[..., None] * self._across[views]
        along = maps[..., 2].T[..., None] * self._heights[views] + maps[..., 3].T[..., None]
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


def _slope_of_helix(geometry: ScanGeometry, radius: float | None) -> float:
    """Of the source's path against the direction in which u grows."""
    if not (radius and (rise := rise_of(geometry))):
        return 0.0
    turned = np.unwrap(geometry.angles_deg, period=360)
    return -rise * math.copysign(1, turned[-1] - turned[0]) / (2 * math.pi * radius)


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
