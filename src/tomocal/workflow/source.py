"""A prepared scan as the direct method reads it."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from tomocal.calibration.direct import Measurements
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.scans import PreparedScan

# Each device has a thread. Files, the corrections' caches and Numba's kernels take one at a time.
READING = threading.RLock()
_LONG_GAP = 8


@dataclass(frozen=True)
class ScanSource:
    """If `centred`, each view's mean is taken out."""

    scan: PreparedScan
    centred: bool = False

    @property
    def geometry(self) -> ScanGeometry:
        return self.scan.geometry

    @property
    def row_signal(self) -> NDArray[np.float64]:
        return self.scan.row_signal

    def read(self, rows: slice, views: slice) -> Measurements:
        with READING:
            arrays = self.scan.read(rows, views)
            if self.centred:
                arrays[0][:] -= self.scan.view_means[views, None, None]
        values, valid = (torch.from_numpy(one)[None].to(self.scan.device) for one in arrays)
        return Measurements(values, valid.float())

    def read_views(self, rows: slice, views: NDArray[np.intp]) -> Measurements:
        """Of ascending `views`. A long gap between them is not read."""
        runs = np.split(views, np.flatnonzero(np.diff(views) > _LONG_GAP) + 1)
        parts = [self.read(rows, slice(run[0], run[-1] + 1)) for run in runs]
        return joined(
            part if np.ptp(run) < len(run) else part.select_views(run - run[0])
            for part, run in zip(parts, runs, strict=True)
        )


def joined(parts: Iterable[Measurements]) -> Measurements:
    """The views of one after those of the other."""
    values, weights = zip(*((part.values, part.weights) for part in parts), strict=True)
    both = [torch.cat(one, 1) if one[1:] else one[0] for one in (values, weights)]
    return Measurements(both[0], both[1])


def imaged_source(scan: PreparedScan, calibration: Calibration) -> ScanSource:
    """No view of a plate sees past it, so its image shows only how it differs from its mean."""
    return ScanSource(scan, centred=calibration.plate is not None)
