"""Files of named arrays with no fixed layout: take the only fit, or list the candidates."""

import re
from posixpath import basename, dirname, join

import numpy as np

from tomocal.errors import InputError
from tomocal.scans import limits, units
from tomocal.scans.angles.text_table import number
from tomocal.scans.frames import Frames, Stored
from tomocal.scans.raw import Angles, RawScan
from tomocal.scans.readers import helsinki
from tomocal.scans.readers.catalogue import Catalogue
from tomocal.scans.settings import ScanSettings

_FLAT = re.compile(r"flat|white|open_?beam", re.I)
_DARK = re.compile(r"dark", re.I)
_ANGLE = re.compile(r"angle|theta|tilt|omega|(?<![a-z])(phi|rot(ation)?|ang)(?![a-z])", re.I)


def scan_from_catalogue(
    catalogue: Catalogue, format: str, settings: ScanSettings, is_scan: bool
) -> RawScan:
    name = (
        catalogue.resolve(settings.data_key)
        if settings.data_key
        else _only_scan(catalogue, is_scan)
    )
    stored = catalogue.arrays[name]
    if len(stored.shape) == 1 and not is_scan:
        stored = np.asarray(stored[(slice(None),)])[None]
    layout = settings.layout or helsinki.cone_layout(catalogue, name)
    raw = RawScan(Frames.of(catalogue.label(name), stored, layout), format)
    if not is_scan:
        return raw
    raw.angles = _find_angles(catalogue, raw, settings)
    aliases = [other for other, array in catalogue.arrays.items() if array is stored]
    for alias in aliases:
        if catalogue.has(join(dirname(alias), "image_key")):
            split_by_image_key(raw, catalogue, dirname(alias))
            break
    for role, pattern in (("flat", _FLAT), ("dark", _DARK)):
        matches = catalogue.distinct(
            [
                other
                for other, array in catalogue.arrays.items()
                if other not in aliases
                and pattern.search(basename(other))
                and not _ANGLE.search(basename(other))
                and raw.frames.shape[2] in array.shape
            ]
        )
        if getattr(settings, f"{role}_key") is None and matches:
            if len(matches) > 1:
                raise InputError(
                    f"{catalogue.path} has several {role} fields: {catalogue.listing(matches)}. "
                    f"Name one with {role}_key."
                )
            setattr(raw, role, field_frames(catalogue, matches[0], raw.frames))
    apply_field_keys(raw, catalogue, settings)
    _read_element_size(raw, catalogue.attribute(name, "element_size_um") or "")
    helsinki.read_scanner(raw, catalogue, name)
    return raw


def _read_element_size(raw: RawScan, text: str) -> None:
    """Fiji's attribute, which our own files have too."""
    sizes = [number(part) or 0.0 for part in text.split(":")]
    if len(sizes) > 1 and all(0 < size < np.inf for size in sizes[-2:]):
        raw.pixel_size, raw.length_unit = units.readable(sizes[-1], "um")
        raw.pixel_aspect = sizes[-2] / sizes[-1]


def apply_field_keys(raw: RawScan, catalogue: Catalogue, settings: ScanSettings) -> None:
    for role in ("flat", "dark"):
        if key := getattr(settings, f"{role}_key"):
            setattr(raw, role, field_frames(catalogue, catalogue.resolve(key), raw.frames))


def field_frames(catalogue: Catalogue, name: str, scan: Frames) -> Frames:
    return frames_like(catalogue.label(name), catalogue.arrays[name], scan)


def frames_like(name: str, stored: Stored, scan: Frames) -> Frames:
    """Flats, darks or a mask: one frame, or several laid out like the scan."""
    frame_layout = tuple(axis for axis in scan.layout if axis != "view")
    _, rows, columns = scan.shape
    for layout in (frame_layout, scan.layout, ("view", "row", "column"), ("view", "column")):
        if len(layout) == len(stored.shape) and stored.dtype.kind in "biuf":
            frames = Frames(name, stored, layout, flipped=scan.flipped)
            if frames.shape[1:] == (rows, columns):
                limits.check_shape(name, frames.shape)
                return frames
    raise InputError(
        f"{name} is {stored.dtype} of shape {limits.describe(stored.shape)}, but the scan's "
        f"detector is {rows} × {columns}. Give frames with the same cropping and binning."
    )


def split_by_image_key(raw: RawScan, catalogue: Catalogue, detector: str) -> None:
    """NeXus keeps all frames in one array: 0 projection, 1 flat, 2 dark, 3 invalid."""
    frames = raw.frames

    def keys(name: str) -> np.ndarray:
        array = catalogue.arrays[catalogue.resolve(join(detector, name))]
        if tuple(array.shape) != frames.shape[:1]:
            raise InputError(
                f"{frames.name} has {frames.shape[0]} frames, but its {name} has shape "
                f"{tuple(array.shape)}. The scan may be incomplete; export it again."
            )
        return np.asarray(array[(slice(None),)]).astype(int)

    kinds = keys("image_key")
    if catalogue.has(join(detector, "image_key_control")):
        kinds[keys("image_key_control") == -1] = -1
    projections, flats, darks = (np.flatnonzero(kinds == kind) for kind in range(3))
    if projections.size == 0:
        raise InputError(f"{frames.name} has no projections: no frame has image_key 0.")
    raw.frames = frames.pick(projections)
    raw.flat = frames.pick(flats) if flats.size else None
    raw.dark = frames.pick(darks) if darks.size else None
    raw.axis = "vertical"
    if dropped := kinds.size - projections.size - flats.size - darks.size:
        raw.notes.append(f"Dropped {dropped} invalid or alignment frames, as the file marks them.")


def _only_scan(catalogue: Catalogue, is_scan: bool) -> str:
    fits = [
        name
        for name, array in catalogue.arrays.items()
        if array.dtype.kind in "biuf"
        and len(array.shape) <= 3
        and sum(size > 2 for size in array.shape) >= (2 if is_scan else 1)
    ]
    if is_scan:
        fits = [n for n in fits if not (_FLAT.search(basename(n)) or _DARK.search(basename(n)))]
    fits = catalogue.distinct(fits)
    if len(fits) == 1:
        return fits[0]
    if fits:
        remedy = f"Name one with {'data_key' if is_scan else 'flat_key or dark_key'}."
        raise InputError(
            f"{catalogue.path} has several arrays: {catalogue.listing(fits)}. {remedy}"
        )
    missing = ", ".join(sorted(set(catalogue.broken_links.values()))[:6])
    raise InputError(
        f"{catalogue.path} has no 2D or 3D array of numbers. "
        + (f"It links to {missing}: copy the missing files too." if missing else "Is it a scan?")
    )


def _find_angles(catalogue: Catalogue, raw: RawScan, settings: ScanSettings) -> Angles | None:
    if settings.angles_key:
        return catalogue.angles(catalogue.resolve(settings.angles_key))
    vectors = [
        name
        for name, array in catalogue.arrays.items()
        if array.dtype.kind in "iuf"
        and sum(size > 1 for size in array.shape) == 1
        and not (_FLAT.search(basename(name)) or _DARK.search(basename(name)))
    ]
    named = [name for name in vectors if _ANGLE.search(basename(name))]
    fitting = [n for n in vectors if max(catalogue.arrays[n].shape) == raw.frames.shape[0]]
    unlabelled = [name for name in fitting if "image_key" not in name]
    candidates = catalogue.distinct([n for n in named if n in fitting] or named or unlabelled)
    if len(candidates) > 1:
        raw.angles_problem = (
            f"{catalogue.path} has several lists that could be the angles: "
            f"{catalogue.listing(candidates)}. Name one with angles_key."
        )
    elif candidates:
        if not named:
            raw.warnings.append(
                f"{candidates[0]} was taken for the angles, being the only list with one value "
                "for each view. Set angles_key or angles if it is something else."
            )
        return catalogue.angles(candidates[0])
    elif lost := [name for name in catalogue.broken_links if _ANGLE.search(basename(name))]:
        raw.angles_problem = missing_angles(catalogue, lost[0])
    return None


def missing_angles(catalogue: Catalogue, link: str) -> str:
    return (
        f"The angles of {catalogue.path} link to {catalogue.broken_links[link]}, which is "
        "missing. Copy that file too, or give angles=FILE."
    )
