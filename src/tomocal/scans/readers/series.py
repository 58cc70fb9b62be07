"""A folder, or a pattern such as `folder/proj_*.tif`, with a file for each view."""

from pathlib import Path

import numpy as np

from tomocal.errors import InputError
from tomocal.scans import limits
from tomocal.scans.angles.names import natural_key, numbering_warnings, read_names
from tomocal.scans.frames import ALL, Frames
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.image_files import list_images, read_images
from tomocal.scans.readers.images import Pages
from tomocal.scans.readers.named import frames_like
from tomocal.scans.readers.series_roles import is_tiff, split_channels, split_roles
from tomocal.scans.settings import ScanSettings

_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")


def read_series(location: Path, settings: ScanSettings, is_scan: bool) -> RawScan:
    paths = _find_images(location)
    if not is_scan:
        paths = list(filter(is_tiff, paths)) or paths
        raw = read_images(str(location), paths, settings, is_scan)
        raw.inputs += paths
        return raw
    roles = split_roles(location, paths)
    views, channels = split_channels(location, roles.pop("view"), settings.channel)
    views, naming = read_names(views)
    raw = read_images(str(location if len(views) > 1 else views[0]), views, settings, is_scan)
    raw.channels = max(raw.channels, channels)
    if len(views) > 1:
        order = next(iter(naming.sort_keys))
        raw.notes.append(f"Files: {views[0].name} to {views[-1].name}, in {order}.")
        raw.warnings += numbering_warnings(views, naming)
        if raw.frames.layout[0] == "view" and raw.frames.shape[0] == len(views):
            raw.naming, raw.angles = naming, naming.angles
    if ignored := roles.pop("other", None):
        raw.notes.append(f"Ignored {len(ignored)} in another format, such as {ignored[0].name}.")
    for path in roles.pop("field", []):
        is_dark = _level(field_of(raw, "field", [path], settings)) < 0.5 * _level(raw.frames)
        roles.setdefault("dark" if is_dark else "flat", []).append(path)
    for role, some in roles.items():
        some = split_channels(location, some, settings.channel)[0] if channels > 1 else some
        setattr(raw, role, field_of(raw, role, some, settings))
        raw.notes.append(f"Files named like {some[0].name} are the {role} field.")
    raw.inputs += paths
    return raw


def _find_images(location: Path) -> list[Path]:
    found = location.iterdir() if location.is_dir() else location.parent.glob(location.name)
    paths = [
        path
        for path in found
        if (is_tiff(path) or path.suffix.lower() in _PICTURE_SUFFIXES) and path.name[0] != "."
    ]
    if not paths:
        raise InputError(
            f"There are no TIFF, PNG, JPEG or BMP files in {location}. "
            "Name the scan's file or folder, or add -m for a folder of scans."
        )
    if len(paths) > limits.MAX_VIEWS:
        raise InputError(f"{location} has more than the limit of {limits.MAX_VIEWS:,} views.")
    return sorted(paths, key=natural_key)


def field_of(raw: RawScan, role: str, paths: list[Path], settings: ScanSettings) -> Frames:
    pages = [page for path in paths for page in list_images(path, settings.channel, False).pages]
    name = f"the {role} files in {paths[0].parent}"
    if raw.frames.has_rows:
        return frames_like(name, Pages(pages), raw.frames)
    # A sinogram's fields are images of lines.
    lines = np.concatenate([Pages([page])[ALL, ALL, ALL][0] for page in pages])
    return frames_like(name, lines, raw.frames)


def _level(frames: Frames) -> float:
    middle = frames.shape[0] // 2
    return float(np.nanmean(frames.read(slice(middle, middle + 1))))
