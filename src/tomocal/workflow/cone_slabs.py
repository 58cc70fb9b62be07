"""Slabs of the volume of a scan whose rays cross slices."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.result import Calibration
from tomocal.geometry.vectors import slice_heights
from tomocal.operators.filtering import apodised
from tomocal.operators.volume.fdk import Feldkamp
from tomocal.reconstructors.faded_fbp import Fade
from tomocal.scans import PreparedScan
from tomocal.workflow.source import ScanSource

# A slab draws on far more rows than it has slices, so thin ones would filter each many times.
_SLAB_VOXELS = 2**26


@dataclass(frozen=True, eq=False)
class FeldkampSlabs:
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
