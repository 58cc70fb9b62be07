"""Either of the two settings files of Tescan's Acquila."""

from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.readers.vendors.acquisition import Acquisition, ImageNames
from tomocal.scans.readers.vendors.entries import Entries

_FULL, _SUMMARY = "acquisition settings xre.txt", "scan settings.txt"


def is_settings(path: Path) -> bool:
    return path.name.lower() in (_FULL, _SUMMARY)


def read(path: Path) -> Acquisition:
    is_full = path.name.lower() == _FULL
    entries = Entries.read(path, "=" if is_full else ":")
    if "helic" in entries.text("Vertical mode").casefold():
        raise InputError(f"{path} describes a helical scan. Only a circle is supported.")
    name = entries.text("basename")
    origin, detector = entries.positive("SOD"), entries.positive("SDD")
    views = entries.count("number projections" if is_full else "# projections")
    first, voxel = entries.number("Start angle"), entries.optional("Voxel size")
    return Acquisition(
        vendor="Tescan",
        path=path,
        source_origin=origin,
        source_detector=detector,
        pixel_size=entries.positive("Pixel size" if is_full else "Binned pixel size"),
        other_pixel_size=voxel and voxel / (1 if is_full else 1000) * detector / origin,
        views=views,
        first_deg=first,
        step_deg=(entries.number("Last angle") - first) / views,
        detector=entries.shape("Rows", "Columns"),
        images=ImageNames((name or "scan_",), digits=(6,), is_named=bool(name)),
        flat_prefix="io",
        dark_prefix="di",
    )
