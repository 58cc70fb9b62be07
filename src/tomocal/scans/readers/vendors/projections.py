"""The images that go with a settings file."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path

import numpy as np

from tomocal.errors import InputError, listed
from tomocal.geometry import ConeBeam
from tomocal.scans.frames import Frames
from tomocal.scans.raw import Angles, RawScan
from tomocal.scans.readers.image_files import read_images
from tomocal.scans.readers.series import field_of
from tomocal.scans.readers.series_roles import is_tiff
from tomocal.scans.readers.vendors.acquisition import Acquisition
from tomocal.scans.readers.vendors.entries import beside
from tomocal.scans.settings import ScanSettings

# A scanner's calibrated pitch differs from its detector's nominal one by a percent or two.
_AGREEMENT = 0.03


def read_projections(scan: Acquisition, settings: ScanSettings) -> RawScan:
    folder = (scan.subfolder and beside(scan.path, scan.subfolder)) or scan.path.parent
    files = [one for one in folder.iterdir() if is_tiff(one) and not one.name.startswith(".")]
    numbered = _numbered(files, scan.prefix) if scan.prefix else {}
    if not (numbered := numbered or _longest_series(files, scan)):
        raise InputError(
            f"{scan.path} describes {scan.views} projections, but {folder} has no numbered TIFF "
            "files. Copy them there."
        )
    first = min(numbered)
    views = {n - first: numbered[n] for n in sorted(numbered)}
    counted = [view for view in views if view < scan.views]
    paths = [views[view] for view in counted]
    raw = read_images(str(scan.path), paths, settings, is_scan=True)
    if raw.frames.shape[0] != len(paths):
        raise InputError(f"{paths[0]} should be one of a series of single images, but is not.")
    raw.notes.append(f"Files: {paths[0].name} to {paths[-1].name}, by the {scan.vendor} settings.")
    if missing := sorted(set(range(scan.views)) - set(counted)):
        raw.warnings.append(
            f"{scan.path.name} describes {scan.views} projections, but {len(missing)} are missing: "
            f"{listed('view', np.array(missing))}. The others keep the angles of their numbers."
        )
    if len(views) > len(counted) + 1:
        raw.warnings.append(
            f"{len(views) - len(counted)} images past the {scan.views} that {scan.path.name} "
            "describes were ignored."
        )
    degrees, source = scan.angles_and_source
    if scan.log and source != scan.log:
        raw.warnings.append(
            f"{scan.log.name} does not list {scan.views} angles as the scanner writes them, so the "
            f"even steps of {scan.path.name} were taken (override: angles)."
        )
    raw.angles = Angles(degrees[counted], str(source), "degrees")
    raw.fan, raw.lean_deg = ConeBeam(scan.source_origin, scan.source_detector), scan.lean_deg
    raw.pixel_size, raw.length_unit, raw.axis = _pixel_size(scan, raw), "mm", "vertical"
    raw.inputs += [*paths, *filter(None, [scan.log])]
    _add_fields(raw, scan, files, settings)
    return raw


def _numbered(files: list[Path], prefix: str) -> dict[int, Path]:
    pattern = re.compile(re.escape(_plain(prefix)) + r"(\d+)")
    return {int(match[1]): one for one in files if (match := pattern.fullmatch(_plain(one.stem)))}


def _longest_series(files: list[Path], scan: Acquisition) -> dict[int, Path]:
    """Files get renamed, and a name in an unknown code page is misread."""
    series: dict[str, dict[int, Path]] = defaultdict(dict)
    for path in files:
        if match := re.fullmatch(r"(.*?)(\d+)", _plain(path.stem)):
            series[match[1]][int(match[2])] = path
    fields = scan.flat_prefix, scan.dark_prefix
    lengths = {name: len(paths) for name, paths in series.items() if name not in fields}
    longest = sorted(name for name in lengths if lengths[name] == max(lengths.values()))
    if len(longest) > 1:
        names = ", ".join(f"{name}*" for name in longest)[:200]
        raise InputError(
            f"{scan.path} names none of the series beside it: {names}. Move some away."
        )
    return series[longest[0]] if longest else {}


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _pixel_size(scan: Acquisition, raw: RawScan) -> float:
    if other := scan.other_pixel_size:
        ratio = max(other / scan.pixel_size, scan.pixel_size / other)
        if not abs(ratio / np.round(ratio) - 1) < _AGREEMENT:
            raw.warnings.append(
                f"The pixel and voxel sizes in {scan.path.name} disagree: {scan.pixel_size:.5g} "
                f"and {other:.5g} mm on the detector. The first was taken (override: pixel_size)."
            )
    found = raw.frames.shape[1:]
    if scan.detector is None or scan.detector == found:
        return scan.pixel_size
    # Leftover pixels may have been dropped, or made one more bin.
    sizes, least = list(zip(scan.detector, found, strict=True)), scan.detector[1] // found[1]
    fitting = (n for n in (least, least + 1) if all(abs(a - n * b) < n for a, b in sizes))
    factor = next(fitting, 1)
    taken = f"binned by {factor}" if factor > 1 else "cropped"
    raw.warnings.append(
        f"The images are {found[0]} × {found[1]}, but {scan.path.name} says {scan.detector[0]} × "
        f"{scan.detector[1]}. They were taken as {taken} (override: pixel_size)."
    )
    return scan.pixel_size * factor


def _add_fields(raw: RawScan, scan: Acquisition, files: list[Path], settings: ScanSettings) -> None:
    for role, prefix in (("flat", scan.flat_prefix), ("dark", scan.dark_prefix)):
        if prefix and (paths := sorted(_numbered(files, prefix).values())):
            setattr(raw, role, field_of(raw, role, paths, settings))
            raw.inputs += paths
    # Other types have been converted since, to who knows what scale.
    if raw.flat is None and scan.white and raw.frames.stored.dtype == np.uint16:
        raw.flat = Frames.of(
            "the white level", np.broadcast_to(scan.white, (1, *raw.frames.shape[1:]))
        )
        raw.notes.append(
            f"The scanner has flattened the images, to an open beam of {scan.white:g}."
        )
