"""The scans that a folder or a pattern holds, if each is a file of its own."""

from pathlib import Path

from tomocal.scans.angles.files import companion_angle_file
from tomocal.scans.angles.names import natural_key
from tomocal.scans.files import unpacked_name
from tomocal.scans.readers import HDF5_SUFFIXES, vendors

# IMOD's .ali, .preali and .rec lie beside the raw stack that they were made from.
_STACKS = (".mrc", ".mrcs", ".st", *HDF5_SUFFIXES, ".mat", ".npz", ".txrm")
_IMAGES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")


def scans_in(location: Path) -> list[Path]:
    """Empty if `location` is one scan: a file, or a folder with an image for each view.

    TIFF stacks, and stacks in folders of their own, count only with an angle file beside them.
    """
    if location.is_dir():
        paths = list(location.iterdir())
    elif not location.exists() and set("*?[") & set(location.name):
        paths = list(location.parent.glob(location.name))
    else:
        return []
    paths = [path for path in paths if not path.name.startswith(".")]
    files = [path for path in paths if path.is_file()]
    inner = [one for path in paths if path.is_dir() for one in path.glob("[!.]*") if one.is_file()]
    with_angles = [
        path
        for path in (*files, *inner)
        if _suffix(path) in (*_STACKS, ".tif", ".tiff") and companion_angle_file(path)
    ]
    if location.is_dir() and any(map(vendors.is_settings, files)):
        return []
    if not with_angles and any(_suffix(path) in _IMAGES for path in files):
        return []
    stacks = {*with_angles, *(path for path in files if _suffix(path) in _STACKS)}
    return sorted(stacks, key=lambda path: (path.parent, natural_key(path)))


def _suffix(path: Path) -> str:
    return unpacked_name(path).suffix.lower()
