"""The images that go with a settings file."""

from pathlib import Path

import numpy as np

from tomocal.errors import InputError, listed
from tomocal.geometry import ConeBeam
from tomocal.scans.frames import Frames
from tomocal.scans.raw import Angles, RawScan
from tomocal.scans.readers.image_files import read_images
from tomocal.scans.readers.series import field_of
from tomocal.scans.readers.vendors import read_acquisition
from tomocal.scans.readers.vendors.acquisition import Acquisition
from tomocal.scans.readers.vendors.owned_images import after, image_files, owned_images
from tomocal.scans.settings import ScanSettings

# A scanner's calibrated pitch differs from its detector's nominal one by a percent or two.
_AGREEMENT = 0.03
_SAME_STEP = 0.1


def read_parts(scan: Acquisition, settings: ScanSettings, is_named: bool) -> RawScan:
    """All parts of the `scan`, unless it `is_named` by the user and is itself only one of them."""
    if not scan.parts or (is_named and scan.path.name in scan.parts):
        raw = read_projections(scan, settings)
        if scan.parts:
            raw.notes.append(
                f"This is one of {len(scan.parts)} parts. Name the folder to join them."
            )
        return raw
    raws, absent = [], []
    for name in scan.parts:
        if (path := scan.path.parent / name).is_file():
            raws.append(read_projections(read_acquisition(path), settings))
            raws[-1].inputs.append(path)
        else:
            absent.append(name)
    first, *others = raws or [read_projections(scan, settings)]
    if absent:
        first.warnings.append(
            f"{scan.path.name} describes a scan in {len(scan.parts)} parts, and these were not "
            f"found: {', '.join(absent)}. If they lie elsewhere, list all but the first in parts."
        )
    first.other_parts = others
    return first


def read_projections(scan: Acquisition, settings: ScanSettings) -> RawScan:
    files = image_files(scan)
    views, is_doubtful = owned_images(scan, files)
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
    raw.angles = _angles(scan, raw, counted)
    raw.fan, raw.lean_deg = ConeBeam(scan.source_origin, scan.source_detector), scan.lean_deg
    raw.pixel_size, raw.length_unit, raw.axis = _pixel_size(scan, raw), "mm", "vertical"
    raw.pixel_aspect, raw.rise, raw.position = scan.pixel_aspect, scan.rise, scan.position
    if is_doubtful:
        raw.warnings.append(
            f"No image has the name or the place that {scan.path.name} gives it, so "
            f"{paths[0].name} was taken as view {counted[0]}. Check that its series is this scan's."
        )
    raw.inputs += [*paths, *filter(None, [scan.log])]
    _add_fields(raw, scan, files, settings)
    return raw


def _angles(scan: Acquisition, raw: RawScan, views: list[int]) -> Angles:
    degrees, source = scan.angles_and_source
    if scan.log and source != scan.log:
        raw.warnings.append(
            f"{scan.log.name} does not list {scan.views} angles as the scanner writes them, so the "
            f"even steps of {scan.path.name} were taken (override: angles)."
        )
    step = float(np.median(np.diff(degrees))) if scan.views > 1 else scan.step_deg
    if abs(abs(step) - abs(scan.step_deg)) > _SAME_STEP * abs(scan.step_deg):
        raw.warnings.append(
            f"{source.name} has steps of {step:.4g}°, but {scan.path.name} says "
            f"{scan.step_deg:.4g}°. The log was followed; check that it is this scan's."
        )
    angles = Angles(degrees[views], str(source), "degrees")
    return angles.counted_back() if scan.turns_back else angles


def _pixel_size(scan: Acquisition, raw: RawScan) -> float:
    if other := abs(scan.other_pixel_size or 0):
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
        if prefix and (paths := [path for _, path in after(prefix, files)]):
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
