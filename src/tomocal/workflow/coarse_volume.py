"""A binned copy of a scan whose rays cross slices, for what no single row can show."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct import (
    DirectMethod,
    Measurements,
    Survey,
    overview_factor,
    read_binned,
    residual_sinogram,
)
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.travel import faced_heights
from tomocal.geometry.vectors import slice_count, slice_heights
from tomocal.operators.volume.fdk import Feldkamp, some_views
from tomocal.reconstructors.faded_fbp import Fade
from tomocal.scans import PreparedScan
from tomocal.workflow.source import ScanSource

_MOST_SAMPLES = 6e7


@dataclass(frozen=True, eq=False)
class CoarseVolume:
    """The scan is read once, when first needed. `found` is its geometry, unbinned."""

    scan: PreparedScan
    found: ScanGeometry
    used: NDArray[np.bool_]

    @cached_property
    def data(self) -> Measurements:
        binned = read_binned(ScanSource(self.scan), self._factor, soft=True)
        return binned.without_views(~self.used).without_rim()

    @cached_property
    def grid(self) -> VolumeGrid:
        """One that holds the object."""
        rigid = replace(self._binned(self.found), motion=None)
        return Survey(self.data, rigid, DirectMethod(), free=[]).volume

    def fullest_slice(self) -> int:
        """The one with the most detail. Under leaning rays, no row stands for a slice."""
        geometry = self._binned(self.found)
        fade, heights = Fade(geometry.select_views(self.used)), slice_heights(geometry)
        views = fade(self.data.values[0, torch.from_numpy(self.used)])
        grid = ImageGrid(geometry.columns, geometry.pixel_size_at_axis)
        volume = Feldkamp(fade.geometry, grid, heights)(
            lambda some, rows: some_views(views[:, rows], some)
        )
        detail = volume.diff(dim=1).square().sum((1, 2)) + volume.diff(dim=2).square().sum((1, 2))
        return int(np.abs(slice_heights(self.found) - heights[int(detail.argmax())]).argmin())

    def residuals(self, row: int) -> list[Tensor]:
        """What no volume explains in a row, with the nominal geometry and with the one found."""
        grid, height = self.grid, 0.5 if self.found.travels else row / slice_count(self.found)
        before, after = self._binned(self.scan.geometry), self._binned(self.found)
        moved = (faced_heights(before) - faced_heights(after)).mean()
        cases = (before, replace(grid, middle=grid.middle + moved)), (after, grid)
        return [residual_sinogram(self.data, *case, height) for case in cases]

    @property
    def _factor(self) -> int:
        return overview_factor(self.found, _MOST_SAMPLES)

    def _binned(self, geometry: ScanGeometry) -> ScanGeometry:
        return bin_geometry(geometry, self._factor, in_3d=True)
