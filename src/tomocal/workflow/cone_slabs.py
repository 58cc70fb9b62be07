"""Slabs of the volume of a scan whose rays cross slices."""

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.result import Calibration
from tomocal.geometry import ImageGrid
from tomocal.geometry.vectors import slice_heights
from tomocal.operators.volume.fdk import Feldkamp
from tomocal.reconstructors.faded_fbp import Fade
from tomocal.scans import PreparedScan
from tomocal.workflow.source import ScanSource

# A slab draws on far more rows than it has slices, so thin ones would filter each many times.
_SLAB_VOXELS = 2**26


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
