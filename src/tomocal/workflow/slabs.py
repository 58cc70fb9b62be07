"""The reconstruction and the corrected projections, a few rows at a time."""

from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct import Measurements
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.geometry.rows import corrected_rows, in_place
from tomocal.operators import align_projections
from tomocal.operators.resampling import levelled
from tomocal.scans import PreparedScan
from tomocal.workflow.artefacts import corrected, metal_of
from tomocal.workflow.fbp_slabs import (
    FeldkampSlabs,
    FilteredSlabs,
    fbp_slabs,
    in_steps,
    rows_at_once,
)
from tomocal.workflow.levelled_rows import LevelledRows
from tomocal.workflow.regularised import Windows
from tomocal.workflow.regularised_volume import windows_of
from tomocal.workflow.source import READING, ScanSource


def reconstruct_slabs(
    scan: PreparedScan, calibration: Calibration
) -> Iterator[NDArray[np.float32]]:
    """The volume as (rows, size, size) slabs, in row order."""
    volume = Volume(scan, calibration)
    return map(volume.slab, in_steps(calibration.voxels.shape[0], volume.step))


def corrected_slabs(scan: PreparedScan, calibration: Calibration) -> Iterator[NDArray[np.float32]]:
    """(view, rows, column) slabs of line integrals whose axis is the upright middle column."""
    geometry = calibration.geometry
    return map(
        Corrected(scan, calibration), in_steps(corrected_rows(geometry), rows_at_once(geometry))
    )


class _WithMetal(ScanSource):
    def read(self, rows: slice, views: slice) -> Measurements:
        data = super().read(rows, views)
        if metal := metal_of(self.scan):
            data.values.add_(data.values.new_tensor(metal.shadow(rows, views)))
        return data


@dataclass(frozen=True)
class _Taller(_WithMetal):
    """With so many `more` rows past each end, in which the last one goes on."""

    more: int = 0

    @property
    def geometry(self) -> ScanGeometry:
        return in_place(self.scan.geometry, (self.scan.geometry.rows or 1) + 2 * self.more, 0.0)

    def read(self, rows: slice, views: slice) -> Measurements:
        own = np.arange(rows.start, rows.stop) - self.more
        own = own.clip(0, (self.scan.geometry.rows or 1) - 1)
        data = super().read(slice(own[0], own[-1] + 1), views)
        places = (own - own[0]).tolist()
        return Measurements(data.values[:, :, places], data.weights[:, :, places])


class Corrected:
    """Gives any rows of the corrected projections, which are wider by `margin` at each end."""

    def __init__(self, scan: PreparedScan, found: Calibration, margin: int = 0) -> None:
        source, geometry = _WithMetal(corrected(scan, found)), found.geometry
        if more := (corrected_rows(geometry) - (geometry.rows or 1)) // 2:
            source = _Taller(source.scan, more=more)
            geometry = in_place(geometry, source.geometry.rows, 0.0)
        self._rows, self._margin = LevelledRows(source, geometry), margin

    def __call__(self, rows: slice) -> NDArray[np.float32]:
        with READING:
            values = self._rows(rows)
            level = levelled(self._rows.geometry, values.shape[1])
            return align_projections(values, level, self._margin)[0].cpu().numpy()


@dataclass(frozen=True, eq=False)
class Volume:
    """A scan's reconstruction from its usable views, made in slabs of `step` rows.

    As many threads as the scan has devices may ask for slabs at once.
    """

    scan: PreparedScan
    calibration: Calibration
    _busy: list[int] = field(default_factory=list, init=False, repr=False)

    @property
    def step(self) -> int:
        return self._slabs[0].step

    def slab(self, rows: slice) -> NDArray[np.float32]:
        """`rows` count from the first slice that the image keeps."""
        if (self.scan.geometry.rows or 1) == 1:
            return self.calibration.image[None]
        first = self.calibration.voxels.z.start
        return self.reconstructed(slice(first + rows.start, first + rows.stop))

    def reconstructed(self, rows: slice) -> NDArray[np.float32]:
        with READING:
            own = min(range(len(self._slabs)), key=self._busy.count)
            self._busy.append(own)
        try:
            slab = self._slabs[own](rows).cpu().numpy()
        finally:
            self._busy.remove(own)
        with READING:
            if metal := metal_of(self._slabs[0].scan):
                metal.put_back(slab, rows.start, self.calibration.voxels)
        return slab

    @cached_property
    def _slabs(self) -> list[Windows | FeldkampSlabs | FilteredSlabs]:
        """For each device."""
        found, scan = self.calibration, corrected(self.scan, self.calibration)
        others = [_moved(scan, found, device) for device in scan.other_devices]
        if chosen := found.imaging.regularisation:
            return [windows_of(*pair, chosen) for pair in [(scan, found), *others]]
        return [fbp_slabs(*pair) for pair in [(scan, found), *others]]


def _moved(scan: PreparedScan, found: Calibration, device: str) -> tuple[PreparedScan, Calibration]:
    """A network follows its input to the device, so each needs its own."""
    moved = copy(scan)  # Unlike `replace`, this keeps what the corrections have worked out.
    vars(moved).update(device=device, other_devices=())
    imaging = replace(found.imaging, network=deepcopy(found.imaging.network))
    return moved, replace(found, imaging=imaging)
