"""The .log of Bruker's SkyScan."""

from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.readers.vendors.acquisition import Acquisition
from tomocal.scans.readers.vendors.entries import Entries, to_number

_START_BYTES = 8192


def is_settings(path: Path) -> bool:
    """Other programs write logs too."""
    if path.suffix.lower() != ".log":
        return False
    with path.open("rb") as file:
        start = file.read(_START_BYTES).replace(b"\0", b"").lower()
    return b"[system]" in start and b"[acquisition]" in start


def read(path: Path) -> Acquisition:
    entries = Entries.read(path)
    if (trajectory := entries.text("Scanning Trajectory")).upper() not in ("", "ROUND"):
        raise InputError(f"{path} has the trajectory {trajectory!r}. Only a circle is supported.")
    if (entries.optional("Number Of Horizontal Offset Positions") or 1) > 1:
        raise InputError(f"{path} has views in several pieces, side by side. Stitch them first.")
    origin, detector = (entries.positive(f"{end} to Source (mm)") for end in ("Object", "Camera"))
    camera = entries.optional("Camera Pixel Size (um)")
    binning = to_number(entries.text("Camera binning").lower().partition("x")[0] or "1")
    return Acquisition(
        vendor="Bruker",
        path=path,
        source_origin=origin,
        source_detector=detector,
        # This one is calibrated, and the camera's is only its maker's figure.
        pixel_size=entries.positive("Image Pixel Size (um)") / 1000 * detector / origin,
        other_pixel_size=camera and camera * binning / 1000,
        views=entries.count("Number Of Files"),
        step_deg=entries.number("Rotation Step (deg)"),
        detector=entries.shape("Number Of Rows", "Number Of Columns"),
        prefix=entries.text("Filename Prefix"),
        white=entries.optional("Reference Intensity"),
    )
