"""Laboratory scanners' own settings files, with the images that lie beside them."""

from collections.abc import Callable
from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.angles.names import natural_key
from tomocal.scans.readers.vendors import bruker, nikon, rx, tescan, waygate
from tomocal.scans.readers.vendors.acquisition import Acquisition

_VENDORS: tuple[tuple[Callable[[Path], bool], Callable[[Path], Acquisition]], ...] = tuple(
    (vendor.is_settings, vendor.read) for vendor in (nikon, bruker, waygate, tescan, rx)
)


def is_settings(path: Path) -> bool:
    return not path.name.startswith(".") and any(knows(path) for knows, _ in _VENDORS)


def read_acquisition(path: Path) -> Acquisition:
    for knows, read in _VENDORS:
        if knows(path):
            return read(path)
    raise InputError(f"{path} is not a settings file of Nikon, Bruker, Waygate, Tescan or RX.")


def settings_in(folder: Path) -> Path | None:
    """The settings file of the scan in `folder`. Several may describe one scan."""
    paths = sorted((p for p in folder.iterdir() if p.is_file() and is_settings(p)), key=natural_key)
    if len({read_acquisition(path).prefix for path in paths} - {""}) > 1:
        names = ", ".join(path.name for path in paths)[:200]
        raise InputError(f"{folder} holds the settings of several scans: {names}. Name one.")
    return paths[0] if paths else None
