"""Nikon's .xtekct. Its signs are those of the Core Imaging Library's reader.

An .xtekhelixct has the same keys and a Pitch, as the parser of Southampton's μ-VIS centre shows. No
reader shows its sign, so the fit checks it against the data.
"""

from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans import units
from tomocal.scans.readers.vendors.acquisition import Acquisition, ImageNames
from tomocal.scans.readers.vendors.angle_log import logged_angles
from tomocal.scans.readers.vendors.entries import Entries, beside

_HELICAL = ".xtekhelixct"


def is_settings(path: Path) -> bool:
    return path.suffix.lower() in (".xtekct", _HELICAL)


def read(path: Path) -> Acquisition:
    entries = Entries.read(path)
    if (unit := units.length_unit(entries.text("Units") or "mm")) is None:
        raise InputError(f"{path} has lengths in {entries.text('Units')!r}, an unknown unit.")
    mm = units.convert(1, unit, "mm")
    origin, detector = entries.positive("SrcToObject"), entries.positive("SrcToDetector")
    name, voxel = entries.text("InputName") or entries.text("Name"), entries.optional("VoxelSizeX")
    names, digits = (name, path.stem), entries.optional_count("InputDigits") or 4
    logs = (one + ending for ending in (".ang", "_ctdata.txt") for one in names[::-1])
    log = beside(path, *logs, "_ctdata.txt")
    return Acquisition(
        vendor="Nikon",
        path=path,
        source_origin=origin * mm,
        source_detector=detector * mm,
        pixel_size=entries.positive("DetectorPixelSizeX") * mm,
        other_pixel_size=voxel and voxel * mm * detector / origin,
        pixel_aspect=entries.aspect("DetectorPixelSizeY", "DetectorPixelSizeX"),
        views=entries.count("Projections"),
        first_deg=entries.optional("InitialAngle") or 0.0,
        step_deg=entries.number("AngularStep"),
        logged_deg=logged_angles(log, "angle"),
        log=log,
        turns_back=True,
        lean_deg=0.0 - (entries.optional("ObjectTilt") or 0.0),
        detector=entries.shape("DetectorPixelsY", "DetectorPixelsX"),
        images=ImageNames(names, entries.text("InputSeparator"), (digits,), 1, bool(name)),
        subfolder=entries.text("InputFolderName"),
        white=entries.optional("WhiteLevel"),
        rise=(entries.optional("Pitch") or 0.0) * mm if path.suffix.lower() == _HELICAL else None,
    )
