"""Calibrating a prepared scan, or giving it a geometry found earlier."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import center_of_mass

from tomocal.calibration.direct import (
    DirectMethod,
    covering_grid,
    read_bands,
    residual_sinogram,
    telling_rows,
)
from tomocal.calibration.image_settings import ImageSettings
from tomocal.calibration.method import Method, Observer
from tomocal.calibration.result import Calibration, Imaging, Plate, Uncertainty
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.coverage import output_grid
from tomocal.geometry.vectors import slice_count, slice_facing, slice_heights
from tomocal.model.registry import check_unknowns, usual_unknowns
from tomocal.operators.cores import using_threads
from tomocal.operators.resampling import levelled
from tomocal.scans import PreparedScan
from tomocal.scans.binned import binned_scan
from tomocal.scans.preparation.overview import without_stage
from tomocal.workflow.artefacts import corrected, find_artefacts, uncorrected
from tomocal.workflow.coarse_volume import CoarseVolume
from tomocal.workflow.fitting import fit_specimen
from tomocal.workflow.imaging import box_inside, choose_depth, choose_imaging, unmet
from tomocal.workflow.learned import nominal_unet_image, with_unet
from tomocal.workflow.named_unet import NamedUnet
from tomocal.workflow.other_methods import fit_scan_with
from tomocal.workflow.resolution import RingCorrelation, ring_correlation
from tomocal.workflow.slabs import Volume, reconstruct_slabs
from tomocal.workflow.source import imaged_source

_SECTION_SIDE, _SECTIONS = 256, 32


@dataclass(frozen=True, eq=False)
class ScanFit:
    """A calibration whose image is slice `row`, and that slice's before and after, on demand."""

    scan: PreparedScan
    calibration: Calibration
    row: int
    coarse: CoarseVolume | None = field(default=None, repr=False)
    """The one that chose the image, so that the scan need not be read for another."""

    @cached_property
    def before(self) -> NDArray[np.float32]:
        """With the nominal geometry and all artefacts, by the same method as the image."""
        if self.calibration.imaging.method == "unet" and not self.calibration.imaging.network:
            return nominal_unet_image(self.scan)
        # In the other direction it would be the mirror image, and could not be compared.
        nominal = self.scan.geometry.turning_like(self.calibration.geometry)
        row, found = self.row, self.calibration.geometry
        if nominal.height @ (found.height - found.height.mean()) < 0:
            nominal = replace(nominal, height=-nominal.height)
        if slice_count(nominal) != slice_count(found):
            row = int(np.abs(slice_heights(nominal) - slice_heights(found)[row]).argmin())
        return _slice(self.scan, replace(uncorrected(self.calibration), geometry=nominal), row)

    @cached_property
    def plain(self) -> NDArray[np.float32] | None:
        """The ramp's FBP with the calibrated geometry and all artefacts, unless the image is."""
        if (imaging := self.calibration.imaging) == Imaging(reason=imaging.reason):
            return None
        return _slice(self.scan, replace(self.calibration, imaging=Imaging()), self.row)

    @cached_property
    def ring_correlation(self) -> RingCorrelation | None:
        return ring_correlation(self._corrected, self.calibration, self.row)

    @property
    def resolution(self) -> float | None:
        """The finest period that both halves of the views show, in the geometry's unit."""
        period = self.ring_correlation and self.ring_correlation.period_px
        return period * self.calibration.grid.pixel_size if period else None

    @cached_property
    def sections(self) -> list[NDArray[np.float32]]:
        """Before and after, of a plate: the mean of a thin stack of planes through its middle."""
        found = self.calibration
        factor = max(1, max(found.geometry.shape[1:]) // _SECTION_SIDE)
        geometry = bin_geometry(found.geometry, factor)
        scan, cleaned = (binned_scan(one, factor) for one in (self.scan, self._corrected))
        grid = output_grid(geometry)
        depth, imaging = max(2, grid.size // _SECTIONS), Imaging(filter=found.imaging.filter)
        plate = found.plate and found.plate.magnified(1 / factor)
        small = replace(found, grid=grid, imaging=imaging, depth=depth, box=None, plate=plate)
        before, after = replace(small, geometry=scan.geometry), replace(small, geometry=geometry)
        slabs = reconstruct_slabs(scan, before), reconstruct_slabs(cleaned, after)
        return [np.concatenate([slab.mean(1) for slab in each]) for each in slabs]

    @cached_property
    def middle(self) -> tuple[int, int]:
        """The (y, x) of the object's middle in that slice."""
        image = np.nan_to_num(self.calibration.image).astype(np.float64)
        contrast = np.square(image - np.median(image))
        everywhere = self.calibration.plate is not None or not contrast.any()
        y, x = center_of_mass(np.ones_like(contrast) if everywhere else contrast)
        # These are arrays under SCIPY_ARRAY_API, which importing ODL sets.
        return round(float(y)), round(float(x))

    @property
    def residual_before(self) -> NDArray[np.float32]:
        return self._residuals[0]

    @property
    def residual_after(self) -> NDArray[np.float32]:
        return self._residuals[1]

    @property
    def _corrected(self) -> PreparedScan:
        return corrected(self.scan, self.calibration)

    @cached_property
    def _residuals(self) -> list[NDArray[np.float32]]:
        found = self.calibration
        if found.geometry.crosses_slices:
            coarse = self.coarse or CoarseVolume(self._corrected, found.geometry, found.used)
            return [residual.cpu().numpy() for residual in coarse.residuals(self.row)]
        geometries = (self.scan.geometry, found.geometry)
        source, row = imaged_source(self._corrected, found), slice(self.row, self.row + 1)
        cases = [
            (read_bands(source, one, [row]).without_views(~found.used), levelled(one, 1))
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
    unet: bool | str = True,
    reconstruction: str = "auto",
    thickness: float | str | None = None,
    **image: Any,
) -> ScanFit:
    """By default, fit the centre, angles and shifts directly, a stack's tilt and a plate's pose.

    `reconstruction` is "fbp", "regularised", "auto" for the better one that is affordable, or
    "learnt" for a network trained on the scan. `unet` may name a weights file.
    `thickness` crops the image's depth, to that many input pixels or "auto". `image` may hold
    `strength`, `filter`, `box` and `time`, as for `tomocal.calibrate`.
    """
    wanted = ImageSettings(reconstruction, thickness, unet=unet, **image)
    wanted.check_box(scan.geometry)
    NamedUnet.of(wanted, scan.geometry)  # A wrong file shows now, and not after the fit.
    asked = usual_unknowns(scan.geometry) if estimate is None else check_unknowns(estimate)
    method = method or DirectMethod()
    if not isinstance(method, DirectMethod):
        if scan.geometry.crosses_slices:
            raise InputError("A cone beam, laminography and any other path need method=direct.")
        found = fit_scan_with(method, scan, asked, observer)
        return _with_image(scan, found, wanted)
    found = fit_specimen(scan, None if estimate is None else asked, method, observer)
    is_free = wanted == ImageSettings() and not found.geometry.crosses_slices
    fit = _with_image(scan, found, wanted, signed=not method.nonnegative)
    if is_free and (learned := with_unet(scan, fit.calibration, method, asked)):
        return ScanFit(scan, learned, 0)
    return fit


def apply_geometry(
    scan: PreparedScan,
    geometry: ScanGeometry,
    reconstruction: str = "auto",
    thickness: float | str | None = None,
    plate: Plate | None = None,
    **image: Any,
) -> ScanFit:
    """Reconstruct with `geometry` as it is. Nothing is fitted, so there is no verdict."""
    wanted = ImageSettings(reconstruction, thickness, **image)
    wanted.check_box(scan.geometry)
    if geometry.shape != scan.geometry.shape:
        raise InputError(
            f"The geometry is for projections of shape {geometry.shape}, and this scan has "
            f"{scan.geometry.shape}. Calibrate the scan itself instead."
        )
    return restored_fit(scan, geometry, scan.used, wanted, plate)


@using_threads(None)
def restored_fit(
    scan: PreparedScan,
    geometry: ScanGeometry,
    used: NDArray[np.bool_],
    wanted: ImageSettings,
    plate: Plate | None = None,
    imaging: Imaging | None = None,
) -> ScanFit:
    """What the images need of a fit that was made earlier."""
    unknown = Uncertainty.filled(geometry, np.nan)
    found = Calibration.without_image(geometry, scan.geometry, unknown, used)
    return _with_image(scan, replace(found, plate=plate), wanted, imaging)


def _with_image(
    scan: PreparedScan,
    found: Calibration,
    wanted: ImageSettings,
    imaging: Imaging | None = None,
    signed: bool = False,
) -> ScanFit:
    """`imaging` is an earlier choice. A new one ignores the box, which so only crops the image."""
    grid, signal = output_grid(found.geometry), without_stage(scan.row_signal)
    row = max(telling_rows(signal, found.geometry, 9), key=lambda row: signal[row])
    found = replace(found, grid=grid, used=found.used & scan.used)
    if wanted.time is not None and (motion := found.geometry.motion):
        found = replace(found, geometry=replace(found.geometry, motion=motion.at_time(wanted.time)))
    artefacts = imaging.artefacts if imaging else find_artefacts(scan, found)
    cleaned = corrected(scan, replace(found, imaging=Imaging(artefacts=artefacts)))
    coarse = CoarseVolume(cleaned, found.geometry, found.used)
    row = coarse.fullest_slice() if found.geometry.lean_deg else slice_facing(found.geometry, row)
    found = replace(found, depth=choose_depth(cleaned, found, wanted.thickness))
    named = NamedUnet.of(wanted, scan.geometry)
    imaging = imaging or choose_imaging(cleaned, found, coarse, row, wanted, signed, named)
    imaging = replace(imaging, artefacts=artefacts)
    found = replace(found, imaging=imaging, box=box_inside(wanted.box, found.voxels.shape))
    found = replace(found, warnings=(*found.warnings, *unmet(wanted, found)))
    if row not in (kept := range(found.voxels.z.start, found.voxels.z.stop)):
        row = kept[len(kept) // 2]
    return ScanFit(scan, replace(found, image=_slice(scan, found, row)), row, coarse)


def _slice(scan: PreparedScan, calibration: Calibration, row: int) -> NDArray[np.float32]:
    return Volume(scan, calibration).reconstructed(slice(row, row + 1))[0]
