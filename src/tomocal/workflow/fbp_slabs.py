"""Slabs of a volume by filtered backprojection."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from tomocal.calibration.direct import PIXELS_AT_ONCE
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.geometry.vectors import slice_heights
from tomocal.operators.devices import HOST_SLAB_BYTES, slab_bytes
from tomocal.operators.filtering import apodised
from tomocal.operators.resampling import levelled, sample_axis, source_rows
from tomocal.operators.volume.fdk import Feldkamp, Views
from tomocal.reconstructors.faded_fbp import Fade, partial_fbp
from tomocal.scans import PreparedScan
from tomocal.workflow.levelled_rows import LevelledRows
from tomocal.workflow.source import ScanSource, imaged_source

# A slab draws on far more rows than it has slices, so thin ones would filter each many times.
_SLAB_VOXELS = 2**26
# The name of a plate's filter. Its coarse detail is blurred over its depth times the arc over this.
IN_PLATE, _COARSE = "plate", 5.0


@dataclass(frozen=True, eq=False)
class FeldkampSlabs:
    """Where rays cross slices."""

    scan: PreparedScan
    calibration: Calibration

    @property
    def step(self) -> int:
        found, devices = self.calibration, self.scan.devices
        voxels = _SLAB_VOXELS * slab_bytes(*devices) / HOST_SLAB_BYTES
        each = math.ceil(found.voxels.shape[0] / len(devices) / 16)
        return 16 * max(1, min(int(voxels // (16 * found.grid.size**2)), each))

    def __call__(self, slices: slice) -> Tensor:
        found = self.calibration
        return self.at(slice_heights(found.geometry)[slices])[:, *found.voxels[1:]].contiguous()

    def at(self, heights: NDArray[np.float64]) -> Tensor:
        """Whole slices, a voxel apart."""
        found, source = self.calibration, ScanSource(self.scan)
        views = np.flatnonzero(found.used)
        fade = Fade(found.geometry.select_views(views))

        def read(some: Views, rows: slice) -> Tensor:
            values = source.read_views(rows, views[some]).values[0]
            return fade(apodised(values, found.imaging.filter))

        return Feldkamp(fade.geometry, found.grid, heights)(read)


@dataclass(frozen=True, eq=False)
class FilteredSlabs:
    scan: PreparedScan
    calibration: Calibration

    @property
    def step(self) -> int:
        found = self.calibration
        return rows_at_once(found.geometry, found.grid.size * found.voxels.shape[1])

    def __call__(self, rows: slice) -> Tensor:
        values, used = self._rows(rows), self.calibration.used
        values = values if used.all() else values[torch.from_numpy(used)]
        return self._fbp(apodised(values, self.calibration.imaging.filter))

    @cached_property
    def _fbp(self) -> Callable[[Tensor], Tensor]:
        found = self.calibration
        geometry = found.geometry.select_views(found.used)
        return partial_fbp(geometry, found.grid, found.voxels.y, found.voxels.x)

    @cached_property
    def _rows(self) -> LevelledRows:
        return LevelledRows(imaged_source(self.scan, self.calibration), self.calibration.geometry)


class PlateSlabs(FilteredSlabs):
    """FBP spreads coarse detail far along the missing wedge, and so looks high-passed.

    Such detail has no depth that the views could tell, so it is put into the plate instead.
    """

    def __call__(self, rows: slice) -> Tensor:
        found, grid = self.calibration, self.calibration.grid
        plate, geometry = found.plate, levelled(found.geometry, None).select_views(found.used)
        assert plate is not None
        # Without the margins for safety, which would dilute the coarse detail.
        depth = max(1.0, plate.depth_px - 2 * plate.thickness_sd_px - 0.4 * plate.thickness_px)
        values, turns = (
            self._rows(rows)[torch.from_numpy(found.used)],
            np.deg2rad(geometry.angles_deg),
        )
        blurred = gaussian_filter1d(
            values.cpu().numpy(), depth * np.ptp(turns) / _COARSE, mode="nearest"
        )
        coarse, places = values.new_tensor(blurred), np.arange(grid.size) - (grid.size - 1) / 2
        axes = geometry.centre_px + geometry.shift_u_px
        columns = (axes[:, None] + np.cos(turns)[:, None] * places[found.voxels.x])[:, None]
        seen = np.abs(columns - (geometry.columns - 1) / 2) < geometry.columns / 2
        shares = seen * np.abs(np.cos(turns))[:, None, None] / seen.sum(axis=0).clip(1)
        mass = (sample_axis(coarse, columns, dim=-1) * values.new_tensor(shares)).sum(0)
        beyond = (np.abs(places) - depth / 2)[:, None]
        inside = (0.5 - beyond / max(1.0, plate.thickness_sd_px)).clip(0, 1)
        layer = (inside / inside.sum() / grid.pixel_size)[found.voxels.y]
        # Far from the plate there are only streaks. They fade, but nothing is cut off.
        fading = 1 / (
            1 + (np.abs(places[found.voxels.y, None]) / plate.depth_px - 0.5).clip(0) ** 2
        )
        fine = self._fbp(values - coarse) * values.new_tensor(fading)
        return fine + mass[:, None] * values.new_tensor(layer)


def rows_at_once(geometry: ScanGeometry, pixels_per_slice: int = 0) -> int:
    middle = (geometry.rows or 1) // 2
    per_row = max(pixels_per_slice, geometry.views * geometry.columns)
    # Thin slabs would read the rows that shifts and tilt pull in again and again.
    span = source_rows(geometry, slice(middle, middle + 1))
    return max(PIXELS_AT_ONCE // per_row, min(span.stop - span.start, 8))


def fbp_slabs(scan: PreparedScan, found: Calibration) -> FeldkampSlabs | FilteredSlabs:
    found = replace(found, used=found.used & scan.used)
    if found.geometry.crosses_slices:
        return FeldkampSlabs(scan, found)
    return (PlateSlabs if found.imaging.filter == IN_PLATE else FilteredSlabs)(scan, found)


def in_steps(count: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]
