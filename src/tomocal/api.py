"""The one call that does the main job."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

from tomocal.results import Result
from tomocal.results.computing import Computing
from tomocal.scans import scan_from_arrays
from tomocal.scans.files import PathLike

if TYPE_CHECKING:
    from tomocal.calibration.method import Method


def calibrate(
    projections: Any,
    angles: Any = None,
    *,
    estimate: Collection[str] | None = None,
    method: "Method | None" = None,
    unet: bool | PathLike = True,
    flat: Any = None,
    dark: Any = None,
    reconstruction: str = "auto",
    corrected_width: str = "detector",
    device: Any = "cpu",
    threads: int | None = None,
    thickness: float | str | None = None,
    strength: float | None = None,
    filter: str | None = None,
    box: Sequence[int] | None = None,
    network: Any = None,
    time: float | None = None,
    **settings: Any,
) -> Result:
    """Recover a scan's true geometry and reconstruct with it.

    Args:
        projections: (view, column) or (view, row, column), NumPy or torch. Line integrals, unless
            `flat` or `signal=` says otherwise.
        angles: The angle that the scanner reported for each view, in degrees. Or give `vectors`:
            ASTRA's rows, or a file of those or of RTK's.
        estimate: Any of "centre", "angles", "shifts", "tilt", "detector", "pose", "distance",
            "lean", "slant", "helix", "distortion" and "motion". By default the first three, and
            others that suit the scan.
        method: By default `DirectMethod()`.
        unet: Whether to use a Unet that has the scan's geometry, if its image fits the data.
            Or a weights file, and for your own network its class as `network`.
        flat, dark: Frames without the object, and without the beam.
        reconstruction: "fbp", "regularised", "auto" for the better one that is affordable, or
            "learnt" for a network trained on the scan itself.
        corrected_width: "all" widens the corrected projections so that they lose no column.
        device: Where the fit and the images are computed, such as "cuda" or "auto". A list of
            GPUs, or "all", shares a volume's slabs among them.
        threads: How many cores the fit and the images may use; by default as many as torch does.
        thickness: Crops the image's depth to this many pixels, or to the specimen's if "auto".
        strength: A factor on the regularisation that held-out views choose.
        filter: That of filtered backprojection: "ramp", "shepp_logan" or "hann".
        box: [z0, z1, y0, y1, x0, x1]. Only these voxels of the image are made.
        time: If the object moves, the image shows it after this share of the scan. By default
            it shows the mean position.
        settings: Those of docs/scans.md, such as `bin`, `source_origin`, `rise` or `parts`. An
            unknown one is an error.
    """
    image = reconstruction, thickness, strength, filter, box
    computing = Computing(
        *image, corrected_width, device, threads, unet=unet, network=network, time=time
    )
    scan = computing.placed(scan_from_arrays(projections, angles, flat=flat, dark=dark, **settings))
    # Imported here so that bad input is refused before torch loads.
    from tomocal.operators.cores import using_threads
    from tomocal.workflow import calibrate_scan

    with using_threads(threads):
        fit = calibrate_scan(scan, method, estimate, None, **computing.of_image)
    names = [estimate] if isinstance(estimate, str) else estimate
    asked: dict[str, Any] = {"estimate": None if names is None else sorted(names), "unet": unet}
    asked |= computing.changed
    return Result.from_fit(
        scan, fit, asked | {"method": "direct" if method is None else repr(method)}
    )
