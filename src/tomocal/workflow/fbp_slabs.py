"""Slabs of a volume by filtered backprojection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct import PIXELS_AT_ONCE
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.geometry.vectors import slice_heights
from tomocal.operators.filtering import apodised
from tomocal.operators.resampling import source_rows
from tomocal.operators.volume.fdk import Feldkamp
from tomocal.reconstructors.faded_fbp import Fade, partial_fbp
from tomocal.scans import PreparedScan
from tomocal.workflow.levelled_rows import LevelledRows
from tomocal.workflow.source import ScanSource, imaged_source

# A slab draws on far more rows than it has slices, so thin ones would filter each many times.
_SLAB_VOXELS = 2**26


@dataclass(frozen=True, eq=False)
class FeldkampSlabs:
    """Where rays cross slices."""

    scan: PreparedScan
    calibration: Calibration

    @property
    def step(self) -> int:
        return 16 * max(1, _SLAB_VOXELS // (16 * self.calibration.grid.size**2))

    def __call__(self, slices: slice) -> Tensor:
        found, source = self.calibration, ScanSource(self.scan)
        views = np.flatnonzero(found.used)
        fade = Fade(found.geometry.select_views(views))

        def read(some: slice, rows: slice) -> Tensor:
            wanted = views[some]
            values = source.read(rows, slice(wanted[0], wanted[-1] + 1)).values[0]
            return fade(
                apodised(values[torch.from_numpy(wanted - wanted[0])], found.imaging.filter)
            )

        volume = Feldkamp(fade.geometry, found.grid, slice_heights(found.geometry)[slices])(read)
        return volume[:, *found.voxels[1:]].contiguous()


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


def rows_at_once(geometry: ScanGeometry, pixels_per_slice: int = 0) -> int:
    middle = (geometry.rows or 1) // 2
    per_row = max(pixels_per_slice, geometry.views * geometry.columns)
    # Thin slabs would read the rows that shifts and tilt pull in again and again.
    span = source_rows(geometry, slice(middle, middle + 1))
    return max(PIXELS_AT_ONCE // per_row, min(span.stop - span.start, 8))


def fbp_slabs(scan: PreparedScan, found: Calibration) -> FeldkampSlabs | FilteredSlabs:
    found = replace(found, used=found.used & scan.used)
    return (FeldkampSlabs if found.geometry.crosses_slices else FilteredSlabs)(scan, found)
