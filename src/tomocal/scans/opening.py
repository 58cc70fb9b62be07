"""The two ways in: a scan's files, or arrays in memory."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.fingerprints import fingerprint
from tomocal.scans.angles.file_order import settle_file_order
from tomocal.scans.angles.files import (
    angles_from_array,
    companion_angle_file,
    companion_mdoc,
    read_angles,
)
from tomocal.scans.angles.mdoc import acquired_tilts, read_axis_angle
from tomocal.scans.angles.surplus import drop_angles_of_fields
from tomocal.scans.binned import binned_scan
from tomocal.scans.decoded import decoded_once
from tomocal.scans.files import PathLike, existing_file
from tomocal.scans.frames import Frames
from tomocal.scans.joined import joined_scan
from tomocal.scans.path import take_path
from tomocal.scans.preparation.prepare import prepare
from tomocal.scans.prepared import PreparedScan
from tomocal.scans.raw import RawScan
from tomocal.scans.readers import read_scan
from tomocal.scans.readers.images import check_channel
from tomocal.scans.readers.named import frames_like
from tomocal.scans.readers.unnamed_fields import separate_fields
from tomocal.scans.settings import ScanSettings


@dataclass(frozen=True, eq=False)
class FoundScan:
    """A scan whose files are known, but whose projections have not been looked at."""

    raw: RawScan
    settings: ScanSettings
    mask: Frames | None
    identity: str | None = None
    other_parts: tuple["FoundScan", ...] = ()

    def depending_on(self, *values: object, files: Iterable[Path] = ()) -> "FoundScan":
        """With further inputs of a job in its identity."""
        return replace(self, identity=fingerprint(self.identity, *values, files=files))

    def prepared(self) -> PreparedScan:
        parts, excluded = list[PreparedScan](), np.array(self.settings.exclude_views, int)
        for part in (self, *self.other_parts):
            settings = part.settings
            if self.other_parts:  # Views count on from part to part.
                own = excluded[(excluded >= 0) & (excluded < part.raw.frames.shape[0])]
                own = excluded[excluded >= 0] if part is self.other_parts[-1] else own
                settings = replace(settings, exclude_views=own.tolist(), specimen="compact")
            if parts:  # A part with little in it could be read otherwise than the first.
                part.raw.signal, part.raw.axis = parts[0].signal, parts[0].axis
            parts.append(part._prepared_alone(settings))
            excluded = excluded - parts[-1].geometry.views
        scan = joined_scan(parts) if self.other_parts else parts[0]
        return binned_scan(replace(scan, identity=self.identity), self.settings.bin)

    def _prepared_alone(self, settings: ScanSettings) -> PreparedScan:
        raw = self.raw
        if settings.rows is None:
            # With `rows`, this waits until the axis is known, and with it which ones to keep.
            raw.frames = decoded_once(raw.frames)
        drop_angles_of_fields(raw)
        separate_fields(raw, settings)
        settle_file_order(raw, settings)
        return prepare(raw, settings, self.mask)


def open_scan(
    path: PathLike,
    angles: Any = None,
    *,
    flat: Any = None,
    dark: Any = None,
    mask: Any = None,
    default_angles: Any = None,
    **settings: Any,
) -> PreparedScan:
    """Open a scan's file, or its folder of images, reading only a sample of the data.

    `angles`, `flat`, `dark` and `mask` are files or arrays, and replace what the scan's file
    holds. `mask` is non-zero at bad detector pixels. `default_angles`, in degrees, serve if
    no others are found. `settings` are the fields of ScanSettings, and `vectors` and `parts`.
    """
    return find_scan(path, angles, flat, dark, mask, default_angles, **settings).prepared()


def find_scan(
    path: PathLike,
    angles: Any = None,
    flat: Any = None,
    dark: Any = None,
    mask: Any = None,
    default_angles: Any = None,
    *,
    vectors: Any = None,
    parts: Any = None,
    **settings: Any,
) -> FoundScan:
    """The first half of `open_scan`, which reads only headers and text files."""
    if parts is not None:
        each = partial(find_scan, angles=angles, flat=flat, dark=dark, mask=mask, vectors=vectors)
        return _in_parts([each(one, **settings) for one in (path, *_listed(parts))])
    options = ScanSettings.from_keywords(settings)
    # With a file of its own, a field's key names an array in that file.
    elsewhere = {
        key: None for key, field in (("flat_key", flat), ("dark_key", dark)) if field is not None
    }
    raw = read_scan(path, ScanSettings.from_keywords(settings | elsewhere))
    if raw.is_tilt_series or (raw.format == "TIFF" and raw.frames.has_rows):
        if angles is None and options.angle_range is None and vectors is None:
            angles = companion_angle_file(raw.inputs[0])
        if mdoc := companion_mdoc(raw.inputs[0]):
            raw.inputs.append(mdoc)
            try:
                raw.axis_angle = read_axis_angle(mdoc) or raw.axis_angle
                raw.acquired_deg = acquired_tilts(mdoc)
            except InputError as error:  # The angles may well come from elsewhere.
                raw.warnings.append(f"The tilt axis was not read from the .mdoc. {error}")
    if raw.angles is None and default_angles is not None:
        raw.angles = angles_from_array(np.asarray(default_angles), "the saved geometry", "degrees")
    found, *others = (
        _completed(one, options, angles, flat, dark, mask, vectors)
        for one in (raw, *raw.other_parts)
    )
    found = _in_parts([found, *others]) if others else found
    given = [
        one if one is None or isinstance(one, str | os.PathLike) else _as_array("An input", one)
        for one in (angles, flat, dark, mask, default_angles, vectors)
    ]
    return found.depending_on(options, *given, files=raw.inputs)


def scan_from_arrays(
    projections: Any,
    angles: Any,
    flat: Any = None,
    dark: Any = None,
    *,
    mask: Any = None,
    vectors: Any = None,
    parts: Any = None,
    **settings: Any,
) -> PreparedScan:
    """Prepare NumPy or torch arrays, which are never changed. Otherwise like `open_scan`.

    Without `flat` or `signal`, the projections are line integrals.

    >>> scan_from_arrays(np.tile(np.hanning(32), (4, 1)), [0, 45, 90, 135]).geometry.shape
    (4, 32)
    """
    options = ScanSettings.from_keywords(settings)
    check_channel("an array", options.channel, 1)
    found = []
    for number, array in enumerate((projections, *_listed(parts)), start=1):
        name = f"part {number}" if number > 1 else "the projections"
        frames = Frames.of(name, _as_array("projections", array), options.layout)
        raw = RawScan(frames, "array", signal="line_integrals")
        found.append(_completed(raw, options, angles, flat, dark, mask, vectors))
    return replace(found[0], other_parts=tuple(found[1:])).prepared()


def _listed(parts: Any) -> list[Any]:
    return [] if parts is None else list(parts) if isinstance(parts, list | tuple) else [parts]


def _in_parts(found: list[FoundScan]) -> FoundScan:
    first, *others = (one for each in found for one in (each, *each.other_parts))
    first.raw.inputs += [path for one in others for path in one.raw.inputs]
    whole = replace(first, other_parts=tuple(others))
    return whole.depending_on(*(one.identity for one in others))


def _completed(
    raw: RawScan, settings: ScanSettings, angles: Any, flat: Any, dark: Any, mask: Any, vectors: Any
) -> FoundScan:
    if vectors is not None:
        if angles is not None:
            raise InputError("vectors state the whole geometry. Leave angles out.")
        settings = take_path(raw, settings, vectors)
    if angles is not None and settings.angle_range is not None:
        raise InputError("Give either angles or angle_range, not both.")
    if isinstance(angles, str | os.PathLike):
        raw.angles = read_angles(angles, settings.angle_column)
        raw.inputs.append(existing_file(angles))
        if raw.angles.may_be_reordered:
            raw.acquired_deg = acquired_tilts(raw.inputs[-1])
    elif angles is not None:
        raw.angles = angles_from_array(_as_array("angles", angles), "the list given")
    fields = ScanSettings(channel=settings.channel)
    raw.flat = _field("flat", flat, raw, replace(fields, data_key=settings.flat_key)) or raw.flat
    raw.dark = _field("dark", dark, raw, replace(fields, data_key=settings.dark_key)) or raw.dark
    return FoundScan(raw, settings, _field("mask", mask, raw, fields))


def _field(role: str, source: Any, raw: RawScan, settings: ScanSettings) -> Frames | None:
    if source is None:
        return None
    if isinstance(source, str | os.PathLike):
        found = read_scan(source, settings, is_scan=False)
        raw.inputs += found.inputs
        stored = found.frames.stored
        if found.frames.layout[0] != "view":
            stored = np.transpose(stored[tuple(slice(None) for _ in stored.shape)])
        return frames_like(found.frames.name, stored, raw.frames)
    array = _as_array(role, source)
    if array.ndim == 0:
        array = np.broadcast_to(array, (1, *raw.frames.shape[1:]))
        return Frames.of(role, array)
    return frames_like(role, array, raw.frames)


def _as_array(name: str, values: Any) -> NDArray[Any]:
    if isinstance(values, str | os.PathLike):
        raise InputError(
            f"{name} must be an array, not a file's name. To read files, use `tomocal calibrate "
            "scan=FILE`, or `tomocal.scans.open_scan`."
        )
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.float() if "bfloat" in str(values.dtype) else values).numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
