"""Nikon's .xtekct."""

from pathlib import Path, PureWindowsPath

from tomocal.errors import InputError
from tomocal.scans import units
from tomocal.scans.readers.vendors.acquisition import Acquisition
from tomocal.scans.readers.vendors.entries import Entries, beside, logged_angles


def is_settings(path: Path) -> bool:
    return path.suffix.lower() == ".xtekct"


def read(path: Path) -> Acquisition:
    entries = Entries.read(path)
    if (unit := units.length_unit(entries.text("Units") or "mm")) is None:
        raise InputError(f"{path} has lengths in {entries.text('Units')!r}, an unknown unit.")
    mm = units.convert(1, unit, "mm")
    origin, detector = entries.positive("SrcToObject"), entries.positive("SrcToDetector")
    name, voxel = entries.text("InputName") or entries.text("Name"), entries.optional("VoxelSizeX")
    log = beside(path, f"{path.stem}.ang", f"{name}.ang", "_ctdata.txt")
    return Acquisition(
        vendor="Nikon",
        path=path,
        source_origin=origin * mm,
        source_detector=detector * mm,
        pixel_size=entries.positive("DetectorPixelSizeX") * mm,
        other_pixel_size=voxel and voxel * mm * detector / origin,
        views=entries.count("Projections"),
        first_deg=entries.optional("InitialAngle") or 0.0,
        step_deg=entries.number("AngularStep"),
        logged_deg=logged_angles(log, "angle"),
        log=log,
        lean_deg=entries.optional("ObjectTilt") or 0.0,
        detector=entries.shape("DetectorPixelsY", "DetectorPixelsX"),
        prefix=name + entries.text("InputSeparator"),
        subfolder=PureWindowsPath(entries.text("InputFolderName")).name,
        white=entries.optional("WhiteLevel"),
    )
