"""A prepared scan as the direct method reads it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from tomocal.calibration.direct import DirectMethod, Measurements, Task, fit_source
from tomocal.calibration.method import Observer
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.scans import PreparedScan


@dataclass(frozen=True)
class ScanSource:
    scan: PreparedScan

    @property
    def geometry(self) -> ScanGeometry:
        return self.scan.geometry

    @property
    def row_signal(self) -> NDArray[np.float64]:
        return self.scan.row_signal

    def read(self, rows: slice, views: slice) -> Measurements:
        arrays = self.scan.read(rows, views)
        values, valid = (torch.from_numpy(one)[None].to(self.scan.device) for one in arrays)
        return Measurements(values, valid.float())


def fit_scan(
    scan: PreparedScan, estimate: Collection[str], method: DirectMethod, observer: Observer | None
) -> Calibration:
    task = Task(method, measured=True, observer=observer, transmission=scan.is_transmission)
    return fit_source(ScanSource(scan), estimate, task)
