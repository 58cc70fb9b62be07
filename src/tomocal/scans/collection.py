"""The scans that a folder or a pattern holds, if each is a file of its own."""

from pathlib import Path

from tomocal.scans.angles.files import companion_angle_file
from tomocal.scans.angles.names import natural_key
from tomocal.scans.files import unpacked_name

_STACKS = (".mrc", ".mrcs", ".st", ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5", ".mat", ".npz")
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
    if not with_angles and any(_suffix(path) in _IMAGES for path in files):
        return []
    stacks = {*with_angles, *(path for path in files if _suffix(path) in _STACKS)}
    return sorted(stacks, key=lambda path: (path.parent, natural_key(path)))


def _suffix(path: Path) -> str:
    return unpacked_name(path).suffix.lower()
