"""The .log of Bruker's SkyScan."""

import re
from contextlib import suppress
from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.angles.text_table import number
from tomocal.scans.readers.vendors.acquisition import BY_HAND, MOST_PARTS, Acquisition, ImageNames
from tomocal.scans.readers.vendors.entries import Entries

_START_BYTES = 8192


def is_settings(path: Path) -> bool:
    """Other programs write logs too."""
    if path.suffix.lower() == ".log" and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            start = file.read(_START_BYTES).replace(b"\0", b"").lower()
            return b"[system]" in start and b"[acquisition]" in start
    return False


def read(path: Path) -> Acquisition:
    entries = Entries.read(path)
    if (trajectory := entries.text("Scanning Trajectory")).upper() not in ("", "ROUND"):
        raise InputError(
            f"{path} has the trajectory {trajectory!r}, which cannot be read. {BY_HAND}"
        )
    if (entries.optional("Number Of Horizontal Offset Positions") or 1) > 1:
        raise InputError(f"{path} has views in several pieces, side by side. Stitch them first.")
    if entries.is_on("Camera Offset"):
        raise InputError(
            f"{path} has Camera Offset=ON: its views are in two pieces, side by side. That is not "
            "supported; stitch them first."
        )
    origin, detector = (entries.positive(f"{end} to Source (mm)") for end in ("Object", "Camera"))
    camera = entries.optional("Camera Pixel Size (um)")
    binning = re.match(r"[0-9]{1,2}", entries.text("Camera binning"))
    prefix, digits = (
        entries.text("Filename Prefix"),
        entries.optional_count("Filename Index Length"),
    )
    return Acquisition(
        vendor="Bruker",
        path=path,
        source_origin=origin,
        source_detector=detector,
        # This one is calibrated, and the camera's is only its maker's figure.
        pixel_size=entries.positive("Image Pixel Size (um)") / 1000 * detector / origin,
        other_pixel_size=camera and camera * int(binning[0] if binning else 1) / 1000,
        pixel_aspect=_aspect(entries),
        views=entries.count("Number Of Files"),
        step_deg=entries.number("Rotation Step (deg)"),
        detector=entries.shape("Number Of Rows", "Number Of Columns"),
        images=ImageNames(
            (prefix, path.stem), "", (digits,) if digits else (8, 4), 0, bool(prefix)
        ),
        white=entries.optional("Reference Intensity"),
        parts=_parts(entries, prefix or path.stem),
        position=number(entries.text("Scanning position").lower().removesuffix("mm").strip()),
    )


def _aspect(entries: Entries) -> float:
    """The camera's ratio, unless the scanner has resampled the images."""
    ratio = entries.optional("Camera X/Y Ratio") or entries.optional("CameraXYRatio")
    return 1.0 if entries.is_on("Geometrical Correction") else ratio or 1.0


def _parts(entries: Entries, prefix: str) -> tuple[str, ...]:
    count = min(entries.optional_count("Number of connected scans") or 1, MOST_PARTS)
    whole = re.sub(r"~[0-9]+$", "", prefix)
    return tuple(f"{whole}~{part:02}.log" for part in range(count)) if count > 1 else ()
