"""Calibrating a prepared scan, or giving it a geometry found earlier."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import center_of_mass

from tomocal.calibration.direct import (
    FEWEST_ROWS,
    DirectMethod,
    covering_grid,
    read_bands,
    residual_sinogram,
    telling_rows,
)
from tomocal.calibration.method import Method, Observer
from tomocal.calibration.result import RECONSTRUCTIONS, Calibration, Imaging, Uncertainty
from tomocal.calibration.unknowns import check_unknowns
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry, checks
from tomocal.operators.cores import using_threads
from tomocal.operators.resampling import levelled
from tomocal.scans import PreparedScan
from tomocal.workflow.imaging import choose_imaging
from tomocal.workflow.learned import nominal_unet_image, with_unet
from tomocal.workflow.other_methods import fit_scan_with
from tomocal.workflow.slabs import Volume, output_grid
from tomocal.workflow.source import ScanSource, fit_scan


@dataclass(frozen=True, eq=False)
class ScanFit:
    """A calibration whose image is slice `row`, and that slice's before and after, on demand."""

    scan: PreparedScan
    calibration: Calibration
    row: int

    @cached_property
    def before(self) -> NDArray[np.float32]:
        """With the nominal geometry, and by the same method as the calibration's image."""
        if self.calibration.imaging.method == "unet":
            return nominal_unet_image(self.scan)
        return _slice(self.scan, replace(self.calibration, geometry=self.scan.geometry), self.row)

    @cached_property
    def middle(self) -> tuple[int, int]:
        """The (y, x) of the object's middle in that slice."""
        image = np.nan_to_num(self.calibration.image).astype(np.float64)
        contrast = np.square(image - np.median(image))
        y, x = center_of_mass(contrast if contrast.any() else contrast + 1)
        return round(y), round(x)

    @property
    def residual_before(self) -> NDArray[np.float32]:
        return self._residuals[0]

    @property
    def residual_after(self) -> NDArray[np.float32]:
        return self._residuals[1]

    @cached_property
    def _residuals(self) -> list[NDArray[np.float32]]:
        geometries = (self.scan.geometry, self.calibration.geometry)
        source, row, out = (
            ScanSource(self.scan),
            slice(self.row, self.row + 1),
            ~self.calibration.used,
        )
        cases = [
            (read_bands(source, one, [row]).without_views(out), levelled(one, 1))
            for one in geometries
        ]
        grid = max((covering_grid(*case) for case in cases), key=lambda grid: grid.size)
        return [residual_sinogram(*case, grid).cpu().numpy() for case in cases]


@using_threads(None)
def calibrate_scan(
    scan: PreparedScan,
    method: Method | None = None,
    estimate: Collection[str] | None = None,
    observer: Observer | None = None,
    unet: bool = True,
    reconstruction: str = "auto",
) -> ScanFit:
    """By default, fit the centre, angles and shifts directly, and a stack's tilt too.

    `reconstruction` is "fbp", "regularised", or "auto" for the better one that is affordable.
    """
    checks.choice("reconstruction", reconstruction, RECONSTRUCTIONS)
    if estimate is None:
        stack = (scan.geometry.rows or 1) >= FEWEST_ROWS
        estimate = ("centre", "angles", "shifts", *(["tilt"] if stack else []))
    estimate, method = check_unknowns(estimate), method or DirectMethod()
    if not isinstance(method, DirectMethod):
        return _with_image(scan, fit_scan_with(method, scan, estimate, observer), reconstruction)
    found = fit_scan(scan, estimate, method, observer)
    if unet and reconstruction == "auto" and (learned := with_unet(scan, found, method, estimate)):
        return ScanFit(scan, learned, 0)
    return _with_image(scan, found, reconstruction, signed=not method.nonnegative)


def apply_geometry(
    scan: PreparedScan, geometry: ScanGeometry, reconstruction: str = "auto"
) -> ScanFit:
    """Reconstruct with `geometry` as it is. Nothing is fitted, so there is no verdict."""
    checks.choice("reconstruction", reconstruction, RECONSTRUCTIONS)
    if geometry.shape != scan.geometry.shape:
        raise InputError(
            f"The geometry is for projections of shape {geometry.shape}, and this scan has "
            f"{scan.geometry.shape}. Calibrate the scan itself instead."
        )
    return restored_fit(scan, geometry, scan.used, reconstruction)


@using_threads(None)
def restored_fit(
    scan: PreparedScan, geometry: ScanGeometry, used: NDArray[np.bool_], imaging: Imaging | str
) -> ScanFit:
    """What the images need of a fit that was made earlier."""
    unknown, empty = Uncertainty.filled(geometry, np.nan), np.zeros((0, 0), np.float32)
    found = Calibration(empty, output_grid(geometry), geometry, scan.geometry, unknown, used)
    return _with_image(scan, found, imaging)


def _with_image(
    scan: PreparedScan, found: Calibration, imaging: Imaging | str, signed: bool = False
) -> ScanFit:
    """`imaging` is an earlier choice, or the setting that guides a new one."""
    grid, rows = output_grid(found.geometry), telling_rows(scan.row_signal, found.geometry, 9)
    row = max(rows, key=lambda row: scan.row_signal[row])
    found = replace(found, grid=grid, used=found.used & scan.used)
    if isinstance(imaging, str):
        imaging = choose_imaging(scan, found, row, imaging, signed)
    found = replace(found, imaging=imaging)
    return ScanFit(scan, replace(found, image=_slice(scan, found, row)), row)


def _slice(scan: PreparedScan, calibration: Calibration, row: int) -> NDArray[np.float32]:
    return Volume(scan, calibration).reconstructed(slice(row, row + 1))[0]
