"""The one rule by which a settings file owns its images, and each image its view."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from tomocal.errors import InputError
from tomocal.scans.readers.series_roles import is_tiff
from tomocal.scans.readers.vendors import others_beside
from tomocal.scans.readers.vendors.acquisition import Acquisition
from tomocal.scans.readers.vendors.entries import beside

Counters = list[tuple[str, Path]]


def image_files(scan: Acquisition) -> list[Path]:
    """All that could be its images."""
    files = _folder(scan).iterdir()
    return sorted(one for one in files if is_tiff(one) and not one.name.startswith("."))


def owned_images(scan: Acquisition, files: list[Path]) -> tuple[dict[int, Path], bool]:
    """The images by their view, and whether they are not where or as the settings say.

    A scan owns the images that its scanner would have named so. Failing those, it takes a series
    that somebody has renamed, but none that a scanner could have written for another scan.
    """
    if counters := _as_written(scan, files, [scan.prefix] * bool(scan.prefix)):
        return _counted(scan, counters), False
    others = others_beside(scan)
    taken = {path for one in others for _, path in _as_written(one, files, one.images.prefixes)}
    free = [path for path in files if path not in taken]
    if counters := _as_written(scan, free, scan.images.prefixes):
        return _counted(scan, counters), False
    if not scan.prefix:
        if counters := _longest_series(scan, free):
            is_elsewhere = bool(scan.subfolder) and _folder(scan) == scan.path.parent
            return _counted(scan, counters), is_elsewhere or bool(scan.images.prefixes)
        raise InputError(_absent(scan, files))
    renamed = [path for path in free if not _is_written(scan, path)]
    # A counter of another width could hide the end of another name, unless a mark parts them.
    if counters := after(scan.prefix, renamed if scan.prefix[-1].isalnum() else free):
        return _counted(scan, counters), False
    if not others and (counters := _longest_series(scan, renamed)):
        return _renumbered(scan, _numbered(scan, counters)), True
    raise InputError(_absent(scan, files))


def after(prefix: str, files: Iterable[Path]) -> Counters:
    """The digits in each name that is the `prefix` and a number."""
    pattern = re.compile(re.escape(_plain(prefix)) + "([0-9]+)")
    return [(match[1], one) for one in files if (match := pattern.fullmatch(_plain(one.stem)))]


def _folder(scan: Acquisition) -> Path:
    """Of a path from the scanner's own computer, as much of its end as exists here."""
    stated = PureWindowsPath(scan.subfolder)
    parts = stated.parts[bool(stated.anchor) :]
    for start in range(len(parts)):
        folder: Path | None = scan.path.parent
        for part in parts[start:]:
            if folder and folder.is_dir():
                folder = folder.parent if part == ".." else beside(folder / part, part)
        if folder and folder.is_dir():
            return folder
    return scan.path.parent


def _as_written(scan: Acquisition, files: list[Path], prefixes: list[str]) -> Counters:
    most = scan.views + 1
    for prefix in prefixes:
        for width in scan.images.digits:
            counters = [
                (digits, path)
                for digits, path in after(prefix, files)
                if len(digits) == width
                or (digits == f"{int(digits):0{width}}" and int(digits) <= most)
            ]
            if any(int(digits) <= most for digits, _ in counters):
                return counters
    return []


def _is_written(scan: Acquisition, path: Path) -> bool:
    """Whether this scanner names images so, for a scan of whatever name."""
    names = scan.images
    endings = (f"{re.escape(names.separator)}[0-9]{{{width}}}$" for width in names.digits)
    return any(re.search(ending, path.stem) for ending in endings)


def _longest_series(scan: Acquisition, files: list[Path]) -> Counters:
    series: dict[str, Counters] = defaultdict(list)
    for path in files:
        name = (stem := _plain(path.stem)).rstrip("0123456789")
        if name != stem and name not in (scan.flat_prefix, scan.dark_prefix):
            series[name].append((stem[len(name) :], path))
    most = max(map(len, series.values()), default=0)
    longest = sorted(name for name in series if len(series[name]) == most)
    if len(longest) > 1:
        names = ", ".join(f"{name}*" for name in longest)[:200]
        raise InputError(
            f"{scan.path} names none of the series beside it: {names}. Move some away."
        )
    return series[longest[0]] if longest else []


def _numbered(scan: Acquisition, counters: Counters) -> dict[int, Path]:
    """One width of counter, and no number twice."""
    width, narrowest = min((len(digits), path) for digits, path in counters)
    numbered: dict[int, Path] = {}
    for digits, path in counters:
        other = numbered.setdefault(int(digits), path)
        if other != path or digits != f"{int(digits):0{width}}":
            raise InputError(
                f"{(narrowest if other == path else other).name} and {path.name} cannot both be "
                f"images of {scan.path}. Move the other series away."
            )
    return numbered


def _counted(scan: Acquisition, counters: Counters) -> dict[int, Path]:
    """From the scanner's first number, unless these cannot be the scanner's."""
    numbered = _numbered(scan, counters)
    first = min(scan.images.first, *numbered)
    is_scanners = min(numbered) - first < scan.views
    return _from(first, numbered) if is_scanners else _renumbered(scan, numbered)


def _renumbered(scan: Acquisition, numbered: dict[int, Path]) -> dict[int, Path]:
    """The counter may start anywhere, so the series must show that its first image is there."""
    first, last = min(numbered), max(numbered)
    spare = last - first + 1 - scan.views
    if first > 0 and (spare < 0 or (spare == 0 and 1 < first <= scan.views)):
        raise InputError(
            f"The images of {scan.path} start with {numbered[first].name}, so earlier ones may be "
            "missing, and each would get another's angle. Restore them, or number them from 0."
        )
    return _from(first, numbered)


def _from(first: int, numbered: dict[int, Path]) -> dict[int, Path]:
    return {number - first: numbered[number] for number in sorted(numbered)}


def _absent(scan: Acquisition, files: list[Path]) -> str:
    start = f"{scan.path} describes {scan.views} projections, but {_folder(scan)} has no"
    if not (numbered := [path for path in files if path.stem[-1].isdecimal()]) or not scan.prefix:
        return f"{start} numbered TIFF files of its own. Copy them there."
    wanted = f"{scan.prefix}{scan.images.first:0{scan.images.digits[0]}}.tif"
    return (
        f"{start} images named like {wanted}. Those like {numbered[0].name} seem to be another "
        "scan's. Copy its own there, or if they were renamed, give the settings file their name."
    )


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
