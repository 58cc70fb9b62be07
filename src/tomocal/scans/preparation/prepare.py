"""From a raw scan to a prepared one. Every decision is made here, on a sample of the data."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.errors import InputError, listed
from tomocal.geometry.gaps import fill_invalid
from tomocal.geometry.sampling import views_by_angle
from tomocal.scans import limits
from tomocal.scans.angles.degrees import complete_angles, stated_angles
from tomocal.scans.decoded import decoded_once
from tomocal.scans.frames import Frames
from tomocal.scans.preparation.background import (
    Background,
    background,
    measure_margins,
    ramp,
    uneven_beam,
)
from tomocal.scans.preparation.blank_views import blank_views, obstructed_views
from tomocal.scans.preparation.orientation import choose_axis
from tomocal.scans.preparation.overview import binned, overview, vacuum_level
from tomocal.scans.preparation.rows import Block, Mask, RowReader, Screening, Values, as_slice
from tomocal.scans.preparation.saturation import find_ceiling
from tomocal.scans.preparation.scanner import describe_scanner, nominal_geometry
from tomocal.scans.preparation.signal import Conversion, build_conversion, choose_signal
from tomocal.scans.prepared import PreparedScan, count_masked
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

_LEAST_VIEWS = 3
_LEAST_COLUMNS = 8
_SAMPLE_VALUES = 2**23
_SELDOM = 0.05


def prepare(raw: RawScan, settings: ScanSettings, mask: Frames | None) -> PreparedScan:
    _describe_shape(raw)
    degrees = stated_angles(raw, settings)
    pixel_size, length_unit, fan = describe_scanner(raw, settings)
    used = _not_excluded(raw, settings)

    images = overview(raw.frames)
    signal = choose_signal(raw, settings.signal, images)
    conversion = build_conversion(raw, signal, images, mask)
    images = _roughly_converted(images, conversion)
    axis = choose_axis(raw, settings.axis, images)
    frames = raw.frames
    if axis == "horizontal":
        frames, conversion, images = (
            frames.transposed(),
            conversion.transposed(),
            images.swapaxes(1, 2),
        )
    views, input_rows, columns = frames.shape
    rows = settings.row_range(input_rows)
    _check_detector(raw, settings, columns, len(rows) if fan else 1)
    frames = decoded_once(frames, rows)

    sampled = _sample_rows(rows, views * columns)
    stored = frames.read(rows=as_slice(sampled))
    ceiling = find_ceiling(stored) if settings.saturation else np.inf
    values, valid = conversion(stored, as_slice(sampled))
    _check_content(raw, values, valid, signal)
    fill_invalid(values, valid)
    blank = blank_views(values, valid, conversion.logarithm) & settings.blank_views
    used = _leave_out(raw, used, blank | ~valid.any(axis=(1, 2)), "blank or blocked")
    contrast = _contrast(images) if settings.zingers else None

    def screened(order: NDArray[np.float64]) -> tuple[RowReader, Block]:
        screening = Screening(order, settings.stripes, contrast, ceiling)
        reader = RowReader(frames, conversion, used, screening)
        return reader, reader.read(as_slice(sampled))

    stated = np.arange(views, dtype=np.float64) if degrees is None else degrees
    reader, block = screened(stated)
    live = block.measured.any(axis=(0, 2))
    sample = block.values if live.all() else block.values[:, live]
    behind = _background(raw, settings, signal, sample, used)
    sample -= behind.of(slice(None), columns)
    degrees = complete_angles(degrees, raw, settings, sample, used)
    if (views_by_angle(degrees, used) != views_by_angle(stated, used)).any():
        # Zingers and defects were sought among the wrong neighbours.
        reader, block = screened(degrees)
    if reader.defects.offset[~reader.defects.striped].any():
        raw.notes.append("Evened out a faint offset in every column (override: stripes=false).")
    if settings.blank_views:
        used = _leave_out(
            raw, used, obstructed_views(sample, behind.level, used, degrees), "partly blocked"
        )

    has_rows = frames.has_rows and not isinstance(settings.rows, int)
    detector = (len(rows) if has_rows else None, columns)
    geometry = nominal_geometry(raw, settings, degrees, detector, pixel_size, fan)
    if settings.rows is not None:
        raw.notes.append(f"Rows: {rows[0]} to {rows[-1]} of {input_rows}, as set.")
    return PreparedScan(
        name=raw.frames.name,
        geometry=geometry,
        used=used,
        notes=tuple(raw.notes),
        length_unit=length_unit,
        axis=axis,
        first_row=rows.start,
        input_rows=input_rows,
        row_signal=_row_signal(images, input_rows)[as_slice(rows)],
        inputs=tuple(raw.inputs),
        _warnings=tuple(raw.warnings),
        _reader=reader,
        _background=behind,
        _masked=count_masked(block, used, sampled),
    )


def _describe_shape(raw: RawScan) -> None:
    views, rows, columns = raw.frames.shape
    detector = f"{rows} rows × {columns} columns" if raw.frames.has_rows else f"{columns} columns"
    if views < _LEAST_VIEWS:
        raise InputError(
            f"{raw.frames.name} has {views} view{'s' * (views > 1)} of {detector}, but a scan "
            f"needs at least {_LEAST_VIEWS}. If its axes are in another order, set layout."
        )
    dtype = raw.frames.stored.dtype.name
    raw.notes.insert(0, f"Scan: {views} views of {detector}, {dtype}, {raw.format}.")


def _not_excluded(raw: RawScan, settings: ScanSettings) -> Mask:
    used = np.ones(raw.frames.shape[0], bool)
    if settings.exclude_views:
        if (last := max(settings.exclude_views)) >= used.size:
            raise InputError(f"exclude_views names view {last}, but the last is {used.size - 1}.")
        used[list(settings.exclude_views)] = False
        raw.notes.append(f"Left out {listed('view', np.flatnonzero(~used))}, as set.")
    return used


def _check_detector(raw: RawScan, settings: ScanSettings, columns: int, fan_rows: int) -> None:
    limits.check_shape(raw.frames.name, (raw.frames.shape[0], 1, columns))
    if columns < _LEAST_COLUMNS:
        raise InputError(
            f"{raw.frames.name} has {columns} pixels across the axis, but a scan needs at least "
            f"{_LEAST_COLUMNS}. If its axes are in another order, set layout."
        )
    if settings.centre is not None and not 0 <= settings.centre <= columns - 1:
        raise InputError(
            f"centre={settings.centre:g} is off the detector. "
            f"Give a column from 0 to {columns - 1}."
        )
    if fan_rows > 1:
        raw.warnings.append(
            "Each row is treated as a fan of its own. In a cone beam that holds only near the "
            "central row; pick those rows with rows=[START,STOP]."
        )


def _check_content(raw: RawScan, values: Values, valid: Mask, signal: str) -> None:
    if not valid.any():
        raise InputError(
            f"{raw.frames.name} has no usable values when read as {signal}: all are NaN, masked, "
            "or at or below the dark field. Check signal, flat, dark and mask."
        )
    if values.max(where=valid, initial=-np.inf) == values.min(where=valid, initial=np.inf):
        raise InputError(
            f"{raw.frames.name} has the same value everywhere in the rows examined. "
            "Check the file, or pick the rows that hold the object with rows=[START,STOP]."
        )


def _leave_out(raw: RawScan, used: Mask, found: Mask, why: str) -> Mask:
    if (views := np.flatnonzero(found & used)).size:
        raw.warnings.append(
            f"Left out {views.size} {why} view{'s' * (views.size > 1)}: "
            f"{listed('view', views)} (override: blank_views=false)."
        )
    if (left := int((used & ~found).sum())) < _LEAST_VIEWS:
        raise InputError(
            f"Only {left} views of {raw.frames.name} are neither blank nor excluded, but a scan "
            f"needs at least {_LEAST_VIEWS}. Check signal, exclude_views and blank_views."
        )
    return used & ~found


def _sample_rows(rows: range, row_values: int) -> range:
    """All rows of a small scan; otherwise a few, evenly spread."""
    step = -(-len(rows) // max(3, _SAMPLE_VALUES // row_values))
    return rows[step // 2 :: step]


def _roughly_converted(images: Values, conversion: Conversion) -> Values:
    """The overview as line integrals, up to an offset."""
    down, across = (
        full // small for full, small in zip(conversion.gain.shape, images.shape[1:], strict=True)
    )
    dark, gain = (
        binned(np.nan_to_num(field), down, across)[: images.shape[1], : images.shape[2]]
        for field in (conversion.dark, conversion.gain)
    )
    rough = Conversion(dark, gain, np.ones(gain.shape, bool), conversion.logarithm)
    values, valid = rough(images, slice(None))
    fill_invalid(values, valid)
    return values


def _contrast(images: Values) -> float:
    """The range of the median view, without its spikes."""
    return float(np.median(np.ptp(ndimage.median_filter(images, (1, 1, 3)), axis=(1, 2))))


def _row_signal(images: Values, rows: int) -> NDArray[np.float64]:
    profile = np.median((images - vacuum_level(images)).mean(axis=2), axis=0).clip(0)
    return np.interp(
        (np.arange(rows) + 0.5) * profile.size / rows - 0.5, np.arange(profile.size), profile
    )


def _background(
    raw: RawScan, settings: ScanSettings, signal: str, sample: Values, used: Mask
) -> Background:
    zero_is_known = signal in ("line_integrals", "transmission") or raw.flat is not None
    mode = settings.background
    margins = measure_margins(sample, used, zero_is_known and mode == "auto")
    rise = np.zeros(len(sample), "f4")
    if margins.cut > _SELDOM and mode == "auto" and (rise := uneven_beam(sample, used)).any():
        margins = measure_margins(sample - ramp(rise, sample.shape[-1]), used, False)
        raw.notes.append(
            f"Background: took out a slope of up to {2 * np.abs(rise).max():.3g} across the "
            "detector (override: background)."
        )
    level = background(margins, mode)
    if margins.cut > _SELDOM:
        raw.warnings.append(
            "The object is wider than the detector, or reaches its edge. Grey levels near the rim "
            "of the reconstruction are not reliable."
        )
    if np.isnan(margins.level).all() and mode != "none":
        if signal == "emission" and settings.signal == "auto":
            raw.warnings.append(
                "The values were read as emission, but nothing beside the object looks like "
                "vacuum. If they are counts in an uneven beam, give flat=FILE."
            )
        if signal in ("emission", "inverted"):
            level += np.percentile(sample[used], 0.5)
        raw.notes.append("Background: no empty beam beside the object, so drift is not corrected.")
    elif level.any():
        low, high = level[used].min(), level[used].max()
        amount = f"{low:.5g}" if low == high else f"{low:.5g} to {high:.5g}, view by view"
        raw.notes.append(f"Background: subtracted {amount} (override: background).")
        if zero_is_known and np.median(level) > 0.25 * margins.contrast and mode == "auto":
            raw.warnings.append(
                f"The edges of the detector read {np.median(level):.3g} rather than 0, which was "
                "taken as background. If the object is wider than the detector, set "
                "background=none."
            )
    return Background(level.astype("f4"), rise)
