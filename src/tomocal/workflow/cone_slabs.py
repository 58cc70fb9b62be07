"""Slabs of the volume of a scan whose rays cross slices."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct import (
    DirectMethod,
    Measurements,
    Survey,
    overview_factor,
    read_binned,
    residual_sinogram,
)
from tomocal.calibration.result import Calibration
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.vectors import slice_heights
from tomocal.operators.volume.fdk import Feldkamp
from tomocal.reconstructors.faded_fbp import Fade
from tomocal.scans import PreparedScan
from tomocal.workflow.source import ScanSource

# A slab draws on far more rows than it has slices, so thin ones would filter each many times.
_SLAB_VOXELS, _OVERVIEW_SAMPLES = 2**26, 6e7


def slab_slices(grid: ImageGrid) -> int:
    return 16 * max(1, _SLAB_VOXELS // (16 * grid.size**2))


def fdk_slab(scan: PreparedScan, calibration: Calibration, slices: slice) -> Tensor:
    geometry, views = calibration.geometry, np.flatnonzero(calibration.used & scan.used)
    fade, source = Fade(geometry.select_views(views)), ScanSource(scan)

    def read(some: slice, rows: slice) -> Tensor:
        wanted = views[some]
        values = source.read(rows, slice(wanted[0], wanted[-1] + 1)).values[0]
        return fade(values[torch.from_numpy(wanted - wanted[0])])

    volume = Feldkamp(fade.geometry, calibration.grid, slice_heights(geometry)[slices])(read)
    return volume[:, calibration.grid.middle_rows(calibration.depth)].contiguous()


def fullest_slice(scan: PreparedScan, found: Calibration) -> int:
    """The one with the most detail. Under leaning rays, no row stands for a slice."""
    data, geometry = _binned(scan, found)
    used = torch.from_numpy(found.used)
    fade = Fade(geometry.select_views(found.used))
    views, heights = fade(data.values[0, used]), slice_heights(geometry)
    grid = ImageGrid(geometry.columns, geometry.pixel_size_at_axis)
    volume = Feldkamp(fade.geometry, grid, heights)(lambda some, rows: views[some, rows])
    detail = volume.diff(dim=1).square().sum((1, 2)) + volume.diff(dim=2).square().sum((1, 2))
    return int(np.abs(slice_heights(found.geometry) - heights[int(detail.argmax())]).argmin())


def overview_in_3d(scan: PreparedScan, found: Calibration) -> tuple[Measurements, VolumeGrid]:
    """The binned views, and a volume that holds the object."""
    data, geometry = _binned(scan, found)
    return data, Survey(data, geometry, DirectMethod(), free=[]).volume


def residuals_in_3d(scan: PreparedScan, found: Calibration, row: int) -> list[Tensor]:
    """What no volume explains in a row, with the nominal geometry and with the one found."""
    (data, grid), height = overview_in_3d(scan, found), row / (scan.geometry.rows or 1)
    before, after = _coarse(scan.geometry), _coarse(found.geometry)
    moved = grid.pixel_size * (after.shift_v_px - before.shift_v_px).mean()
    cases = (before, replace(grid, middle=grid.middle + moved)), (after, grid)
    return [residual_sinogram(data, *case, height) for case in cases]


def _binned(scan: PreparedScan, found: Calibration) -> tuple[Measurements, ScanGeometry]:
    factor = overview_factor(scan.geometry, _OVERVIEW_SAMPLES)
    data = read_binned(ScanSource(scan), factor, soft=True).without_views(~found.used)
    return data.without_rim(), _coarse(found.geometry)


def _coarse(geometry: ScanGeometry) -> ScanGeometry:
    return bin_geometry(geometry, overview_factor(geometry, _OVERVIEW_SAMPLES), in_3d=True)
