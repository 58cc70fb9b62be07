"""The .pca of Waygate's and GE's phoenix scanners."""

from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.readers.vendors.acquisition import BY_HAND, MOST_PARTS, Acquisition, ImageNames
from tomocal.scans.readers.vendors.angle_log import logged_angles
from tomocal.scans.readers.vendors.entries import Entries, beside


def is_settings(path: Path) -> bool:
    return path.suffix.lower() == ".pca"


def read(path: Path) -> Acquisition:
    entries, log = Entries.read(path), beside(path, f"{path.stem}.pcp")
    if entries.optional("Active", "Trajectory"):
        raise InputError(f"{path} has a trajectory of its own, which cannot be read. {BY_HAND}")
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
        pixel_aspect=entries.aspect("PixelsizeY", "PixelsizeX"),
        views=views,
        step_deg=entries.number("RotationSector") / views,
        logged_deg=logged_angles(log, "rotpos"),
        log=log,
        detector=entries.shape("DimY", "DimX"),
        images=ImageNames((path.stem,), digits=(5,), first=1),
        white=entries.optional("FreeRay"),
        parts=_parts(entries),
        position=entries.optional("YSample"),
    )


def _parts(entries: Entries) -> tuple[str, ...]:
    """The file does not name them, so those of a like name stand for them, if there are enough."""
    if not entries.is_on("Active", "Multiscan"):
        return ()
    count, path = entries.optional_count("NrScans", "Multiscan") or 2, entries.path
    near = (*path.parent.glob("*"), *path.parent.glob("*/*"))
    alike = [one for one in near if is_settings(one) and one.stem.startswith(path.stem)]
    names = sorted(str(one.relative_to(path.parent)) for one in alike if one != path)
    numbered = [f"scan {part + 1}" for part in range(min(count, MOST_PARTS))]
    return tuple(names if len(names) == count else numbered) if count > 1 else ()
