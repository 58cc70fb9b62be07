"""From a raw scan to a prepared one. Every decision is made here, on a sample of the data."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.errors import InputError
from tomocal.geometry import FanBeam
from tomocal.geometry.gaps import fill_invalid
from tomocal.geometry.sampling import views_by_angle
from tomocal.registration.axis import apart_deg
from tomocal.scans.angles.degrees import complete_angles, stated_angles
from tomocal.scans.angles.times import view_times
from tomocal.scans.decoded import decoded_once
from tomocal.scans.frames import AXES, Frames, as_slice
from tomocal.scans.preparation.background import Background
from tomocal.scans.preparation.blank_views import blank_views, obstructed_views
from tomocal.scans.preparation.departures import with_stated_departures
from tomocal.scans.preparation.empty_beam import background_around, choose_background
from tomocal.scans.preparation.first_look import first_look
from tomocal.scans.preparation.fitness import (
    check_content,
    check_detector,
    describe_shape,
    leave_out,
    not_excluded,
)
from tomocal.scans.preparation.orientation import choose_orientation
from tomocal.scans.preparation.overview import row_signal
from tomocal.scans.preparation.rows import Block, RowReader, Screening, Values
from tomocal.scans.preparation.saturation import find_ceiling
from tomocal.scans.preparation.scanner import describe_scanner, nominal_geometry, on_picked_columns
from tomocal.scans.preparation.zingers import BEAD_REACH
from tomocal.scans.prepared import PreparedScan, count_masked
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

_SAMPLE_VALUES = 2**23
_SLANTED_DEG = 10.0
# A plate's contrast is below its noise, which would make every pixel a suspect of being a zinger.
_PLATE_CONTRAST_IN_NOISES = 40


def prepare(raw: RawScan, settings: ScanSettings, mask: Frames | None) -> PreparedScan:
    describe_shape(raw)
    degrees = stated_angles(raw, settings)
    pixel_size, length_unit, fan = describe_scanner(raw, settings)
    used = not_excluded(raw, settings)

    look_at = partial(first_look, settings=settings, degrees=degrees, used=used, fan=fan)
    # Picked columns run across the axis, which must first be found in the whole images.
    whole = raw
    look = look_at(raw if settings.columns is None else replace(raw, notes=[], warnings=[]), mask)
    orientation = choose_orientation(raw, settings, look.finder)
    across = "row" if orientation.frame.transposed else "column"
    input_columns = raw.frames.shape[AXES.index(across)]
    if picked := settings.column_range(input_columns):
        crop = partial(replace, cropped=(across, as_slice(picked)))
        flat, dark, mask = (one and crop(one) for one in (raw.flat, raw.dark, mask))
        raw = replace(raw, frames=crop(raw.frames), flat=flat, dark=dark)
        raw.notes.append(f"Columns: {picked[0]} to {picked[-1]} of {input_columns}, as set.")
        check_detector(raw, len(picked), 1)
        look = look_at(raw, mask)
    images, conversion, padding = look.images, look.conversion, look.padding
    degrees, signal, plate = look.degrees, look.signal, look.is_plate
    frames = raw.frames
    if orientation.frame.transposed:
        frames, conversion, images = (
            frames.transposed(),
            conversion.transposed(),
            images.swapaxes(1, 2),
        )
    views, input_rows, columns = frames.shape
    rows = settings.row_range(input_rows)
    check_detector(raw, columns, len(rows) if type(fan) is FanBeam else 1)
    frames = decoded_once(frames, rows)

    sampled = _sample_rows(rows, views * columns)
    stored = frames.read(rows=as_slice(sampled))
    ceiling = find_ceiling(stored) if settings.saturation else np.inf
    values, valid = conversion(stored, as_slice(sampled))
    check_content(raw, values, valid, signal)
    fill_invalid(values, valid)
    blank = blank_views(values, valid, conversion.logarithm) & settings.blank_views
    used = leave_out(raw, used, blank | ~valid.any(axis=(1, 2)), "blank or blocked")
    contrast = _contrast(images) if settings.zingers else None
    if plate and contrast is not None:
        contrast = max(contrast, _PLATE_CONTRAST_IN_NOISES * _noise(values))

    is_tilt_series = plate or (look.is_series and (raw.is_tilt_series or raw.y_inverted))
    has_beads = is_tilt_series and input_rows > 2 * BEAD_REACH

    def screened(order: NDArray[np.float64]) -> tuple[RowReader, Block]:
        screening = Screening(order, settings.stripes, contrast, ceiling, plate, has_beads)
        reader = RowReader(frames, conversion, used, screening)
        return reader, reader.read(as_slice(sampled))

    # Off a circle, views at like angles show other parts, so neighbours are those in time.
    in_time, circles = np.arange(views, dtype=np.float64), not raw.path and raw.rise is None
    stated = degrees if circles and degrees is not None else in_time
    reader, block = screened(stated)
    live = block.measured.any(axis=(0, 2))
    sample = block.values if live.all() else block.values[:, live]
    if plate and settings.background == "auto":
        behind = Background(*np.zeros((2, views), "f4"))
    elif settings.background == "auto" and apart_deg(orientation.tilt_deg, 0) > _SLANTED_DEG:
        behind = background_around(raw, sample, block.measured[:, live], used)
    else:
        behind = choose_background(raw, settings, signal, sample, used)
    sample -= behind.of(slice(None), columns)
    degrees = complete_angles(degrees, raw, settings, sample, used)
    order = degrees if circles else in_time
    if (views_by_angle(order, used) != views_by_angle(stated, used)).any():
        # Zingers and defects were sought among the wrong neighbours.
        reader, block = screened(order)
    if reader.defects.offset[~reader.defects.striped].any():
        raw.notes.append("Evened out a faint offset in every column (override: stripes=false).")
    if settings.blank_views and not plate:  # A plate's fit does that better.
        used = leave_out(
            raw, used, obstructed_views(sample, behind.level, used, order), "partly blocked"
        )

    has_rows = frames.has_rows and not isinstance(settings.rows, int)
    detector = (len(rows) if has_rows else None, input_columns)
    tilt = orientation.tilt_deg
    if tilt and not has_rows:
        raise InputError(
            f"One row is no sinogram when the axis is {abs(tilt):.3g}° from {orientation.axis}. "
            "Pick several with rows=[START,STOP]."
        )
    faced = (input_rows - 1) / 2 if settings.centre_row is None else settings.centre_row
    central = faced - (rows.start + rows.stop - 1) / 2
    geometry = nominal_geometry(whole, settings, degrees, detector, pixel_size, fan, tilt, central)
    if not raw.path:
        geometry = with_stated_departures(raw, settings, geometry, orientation, plate)
    if picked:
        geometry = on_picked_columns(raw, settings, geometry, picked)
    if settings.rows is not None:
        raw.notes.append(f"Rows: {rows[0]} to {rows[-1]} of {input_rows}, as set.")
    return PreparedScan(
        name=raw.frames.name,
        geometry=geometry,
        used=used,
        notes=tuple(raw.notes),
        length_unit=length_unit,
        axis=orientation.axis,
        first_row=rows.start,
        input_rows=input_rows,
        row_signal=row_signal(images, (input_rows, columns), rows, tilt, plate),
        inputs=tuple(raw.inputs),
        _warnings=tuple(raw.warnings),
        _reader=reader,
        _background=behind,
        _masked=count_masked(block, used, sampled),
        _padding=padding.T if orientation.frame.transposed else padding,
        frame=orientation.frame,
        specimen="plate" if plate else "compact",
        specimen_is_set=settings.specimen != "auto",
        is_tilt_series=is_tilt_series,
        signal=signal,
        centre_row_is_set=settings.centre_row is not None,
        angles_negated=bool(raw.angles and raw.angles.negated),
        picked_columns=picked,
        input_columns=input_columns,
        settings=settings,
        fresnel_px=settings.fresnel_px(geometry, length_unit),
        is_helix=raw.rise is not None,
        guessed=raw.guessed,
        position=raw.position,
        times=view_times(raw, settings, degrees),
    )


def _sample_rows(rows: range, row_values: int) -> range:
    """All rows of a small scan; otherwise a few, evenly spread."""
    step = -(-len(rows) // max(3, _SAMPLE_VALUES // row_values))
    return rows[step // 2 :: step]


def _contrast(images: Values) -> float:
    """The range of the median view, without its spikes."""
    return float(np.median(np.ptp(ndimage.median_filter(images, (1, 1, 3)), axis=(1, 2))))


def _noise(values: Values) -> float:
    return 1.05 * float(np.median(np.abs(np.diff(values[:, :: max(1, values.shape[1] // 8)]))))
