"""The .pca of Waygate's and GE's phoenix scanners."""

from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.readers.vendors.acquisition import Acquisition
from tomocal.scans.readers.vendors.entries import Entries, beside, logged_angles


def is_settings(path: Path) -> bool:
    return path.suffix.lower() == ".pca"


def read(path: Path) -> Acquisition:
    entries, log = Entries.read(path), beside(path, f"{path.stem}.pcp")
    if entries.optional("Active", "Trajectory"):
        raise InputError(f"{path} has a trajectory of its own. Only a circle is supported.")
    origin, detector = entries.positive("FOD"), entries.positive("FDD")
    views = entries.count("NumberImages", "CT")
    return Acquisition(
        vendor="Waygate",
        path=path,
        source_origin=origin,
        source_detector=detector,
        # The voxel's size takes in every kind of binning.
        pixel_size=entries.positive("VoxelSizeX") * detector / origin,
        other_pixel_size=entries.optional("PixelsizeX"),
        views=views,
        step_deg=entries.number("RotationSector") / views,
        logged_deg=logged_angles(log, "rotpos"),
        log=log,
        detector=entries.shape("DimY", "DimX"),
        prefix=path.stem,
        white=entries.optional("FreeRay"),
    )
