"""Laboratory scanners' own settings files, with the images that lie beside them."""

from collections.abc import Callable, Iterable
from pathlib import Path

from tomocal.errors import InputError, reading
from tomocal.scans.angles.names import natural_key
from tomocal.scans.readers.vendors import bruker, nikon, rx, tescan, waygate
from tomocal.scans.readers.vendors.acquisition import Acquisition

_VENDORS: tuple[tuple[Callable[[Path], bool], Callable[[Path], Acquisition]], ...] = tuple(
    (vendor.is_settings, vendor.read) for vendor in (nikon, bruker, waygate, tescan, rx)
)


def is_settings(path: Path) -> bool:
    is_shown = not path.name.startswith(".")
    return is_shown and any(knows(path) for knows, _ in _VENDORS) and path.is_file()


def read_acquisition(path: Path) -> Acquisition:
    for knows, read in _VENDORS:
        if knows(path):
            with reading(path):
                return read(path)
    raise InputError(f"{path} is not a settings file of Nikon, Bruker, Waygate, Tescan or RX.")


def scans_among(paths: Iterable[Path]) -> dict[Path, Acquisition | InputError]:
    """One settings file for each scan, with what it says or why it cannot be read."""
    scans: dict[Path, Acquisition | InputError] = {}
    for path in sorted(filter(is_settings, paths), key=lambda one: (one.parent, natural_key(one))):
        try:
            scan = read_acquisition(path)
        except InputError as error:
            scans[path] = error
            continue
        if not any(isinstance(one, Acquisition) and _is_same(one, scan) for one in scans.values()):
            scans[path] = scan
    return scans


def wholes_among(paths: Iterable[Path]) -> list[Path]:
    """The files of `scans_among`, without the parts of a scan whose own file is among them."""
    paths = list(paths)
    scans, wholes = scans_among(paths), {}
    for path, scan in scans.items():
        names = scan.parts if isinstance(scan, Acquisition) else ()
        main = path.with_stem(path.stem.rpartition("~")[0] or path.stem)
        if names and main in paths and main.name not in names:
            wholes[main] = {path.parent / name for name in names}
    parts = {part for some in wholes.values() for part in some}
    return [path for path in {**scans, **wholes} if path not in parts]


def settings_in(folder: Path) -> Path | None:
    """The settings file of the scan in `folder`, or of its first part."""
    scans = scans_among(folder.iterdir())
    parts = {name for one in scans.values() if isinstance(one, Acquisition) for name in one.parts}
    scans = {path: one for path, one in scans.items() if path.name not in parts} or scans
    wholes = set()
    for path, scan in scans.items():
        if isinstance(scan, InputError):
            raise scan
        wholes.add(scan.parts or path)
    if len(wholes) > 1:
        names = ", ".join(path.name for path in scans)[:200]
        raise InputError(
            f"{folder} holds the settings of several scans: {names}. Name one, or add -m for all."
        )
    return next(iter(scans), None)


def others_beside(scan: Acquisition) -> list[Acquisition]:
    """The other scans whose settings lie in the same folder."""
    beside = scans_among(path for path in scan.path.parent.iterdir() if path != scan.path)
    return [
        one for one in beside.values() if isinstance(one, Acquisition) and not _is_same(one, scan)
    ]


def _is_same(one: Acquisition, other: Acquisition) -> bool:
    places = {(scan.vendor, scan.path.parent, scan.subfolder) for scan in (one, other)}
    return len(places) == 1 and len({one.prefix, other.prefix} - {""}) < 2
