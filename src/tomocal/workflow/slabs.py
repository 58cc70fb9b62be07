"""The reconstruction and the corrected projections, a few rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct import PIXELS_AT_ONCE
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.operators import align_projections
from tomocal.operators.filtering import apodised
from tomocal.operators.resampling import levelled, source_rows
from tomocal.reconstructors.faded_fbp import partial_fbp
from tomocal.scans import PreparedScan
from tomocal.workflow.cone_slabs import FeldkampSlabs
from tomocal.workflow.levelled_rows import LevelledRows
from tomocal.workflow.regularised import Windows
from tomocal.workflow.regularised_volume import VolumeWindows
from tomocal.workflow.source import ScanSource, imaged_source


def reconstruct_slabs(
    scan: PreparedScan, calibration: Calibration
) -> Iterator[NDArray[np.float32]]:
    """The volume as (rows, size, size) slabs, in row order."""
    volume = Volume(scan, calibration)
    return map(volume.slab, _slabs(calibration.voxels.shape[0], volume.step))


def corrected_slabs(scan: PreparedScan, calibration: Calibration) -> Iterator[NDArray[np.float32]]:
    """(view, rows, column) slabs of line integrals whose axis is the upright middle column."""
    geometry = calibration.geometry
    return map(Corrected(scan, geometry), _slabs(geometry.rows or 1, rows_at_once(geometry)))


class Corrected:
    """Gives any rows of the corrected projections, which are wider by `margin` at each end."""

    def __init__(self, scan: PreparedScan, geometry: ScanGeometry, margin: int = 0) -> None:
        self._rows, self._margin = LevelledRows(ScanSource(scan), geometry), margin

    def __call__(self, rows: slice) -> NDArray[np.float32]:
        values = self._rows(rows)
        level = levelled(self._rows.geometry, values.shape[1])
        return align_projections(values, level, self._margin)[0].cpu().numpy()


@dataclass(frozen=True, eq=False)
class Volume:
    """A scan's reconstruction from its usable views, made in slabs of `step` rows."""

    scan: PreparedScan
    calibration: Calibration

    @property
    def step(self) -> int:
        return self._slabs.step

    def slab(self, rows: slice) -> NDArray[np.float32]:
        """`rows` count from the first slice that the image keeps."""
        if (self.scan.geometry.rows or 1) == 1:
            return self.calibration.image[None]
        first = self.calibration.voxels.z.start
        return self.reconstructed(slice(first + rows.start, first + rows.stop))

    def reconstructed(self, rows: slice) -> NDArray[np.float32]:
        return self._slabs(rows).cpu().numpy()

    @cached_property
    def _slabs(self) -> "Windows | FeldkampSlabs | _FilteredSlabs":
        found, in_3d = self.calibration, self.calibration.geometry.crosses_slices
        if chosen := found.imaging.regularisation:
            return (VolumeWindows if in_3d else Windows)(self.scan, found, chosen)
        found = replace(found, used=found.used & self.scan.used)
        return (FeldkampSlabs if in_3d else _FilteredSlabs)(self.scan, found)


@dataclass(frozen=True, eq=False)
class _FilteredSlabs:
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


def _slabs(count: int, step: int) -> Iterator[slice]:
    return (slice(first, min(first + step, count)) for first in range(0, count, step))
