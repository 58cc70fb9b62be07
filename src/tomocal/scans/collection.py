"""The scans that a folder or a pattern holds, if each is a file or a folder of its own."""

import os
from contextlib import suppress
from pathlib import Path

from tomocal.scans.angles.files import companion_angle_file
from tomocal.scans.angles.names import natural_key
from tomocal.scans.files import unpacked_name
from tomocal.scans.readers import HDF5_SUFFIXES, is_zarr, vendors

# IMOD's .ali, .preali and .rec lie beside the raw stack that they were made from.
_STACKS = (".mrc", ".mrcs", ".st", *HDF5_SUFFIXES, ".mat", ".npz", ".txrm")
_IMAGES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")


def scans_in(location: Path) -> list[Path]:
    """Empty if `location` is one scan: a file, or a folder with an image for each view.

    A laboratory scan counts by its settings file, which may lie one folder down. TIFF stacks, and
    other stacks in folders of their own, count only with an angle file beside them.
    """
    if is_zarr(location):
        return []
    if location.is_dir():
        paths = _within(location)
        if described := vendors.wholes_among(paths):
            return described if len(described) > 1 else []
    else:
        paths = _matching(location)
    zarrs = [path for path in paths if is_zarr(path)]
    files = [path for path in paths if path.is_file()]
    inner = [one for path in paths if path not in zarrs for one in _within(path) if one.is_file()]
    stacks = {
        *vendors.wholes_among([*files, *inner]),
        *(path for path in inner if _suffix(path) == ".txrm"),
        *(
            path
            for path in (*files, *inner)
            if _suffix(path) in (*_STACKS, ".tif", ".tiff") and companion_angle_file(path)
        ),
    }
    if not stacks and any(_suffix(path) in _IMAGES for path in files):
        return []
    stacks |= {*zarrs, *(path for path in files if _suffix(path) in _STACKS)}
    return sorted(stacks, key=lambda path: (path.parent, natural_key(path)))


def _within(folder: Path) -> list[Path]:
    """Nothing for a file, or for a folder that cannot be read."""
    return list(folder.glob("[!.]*")) if os.access(folder, os.R_OK | os.X_OK) else []


def _matching(pattern: Path) -> list[Path]:
    """Any of its parts may have wildcards, unless it exists as it stands."""
    root = next(path for path in (pattern, *pattern.parents) if os.path.lexists(path))
    if not set("*?[") & set(rest := str(pattern.relative_to(root))):
        return []
    with suppress(ValueError):  # Such as `**` within a name.
        return [path for path in root.glob(rest) if not path.name.startswith(".")]
    return []


def _suffix(path: Path) -> str:
    return unpacked_name(path).suffix.lower()
