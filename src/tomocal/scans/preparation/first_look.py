"""What an overview of the stored images tells: the signal, the specimen and the axis."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tomocal.geometry import ConeBeam, FanBeam
from tomocal.geometry.gaps import fill_invalid
from tomocal.scans.angles.degrees import Degrees
from tomocal.scans.frames import Frames
from tomocal.scans.preparation.open_beam import beam_profile, unlit_pixels
from tomocal.scans.preparation.orientation import Finder, axis_of_cone, axis_of_object
from tomocal.scans.preparation.overview import bin_side, binned, on_detector, overview
from tomocal.scans.preparation.padding import find_padding
from tomocal.scans.preparation.plates import Survey, is_plate, is_series, plate_signal
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.scans.preparation.saturation import find_ceiling
from tomocal.scans.preparation.signal import Conversion, build_conversion, choose_signal
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings


@dataclass(frozen=True, eq=False)
class FirstLook:
    """`images` are the overview as line integrals, and `degrees` are in the stack's order."""

    images: Values
    degrees: Degrees | None
    signal: str
    conversion: Conversion
    padding: Mask
    is_plate: bool
    is_series: bool
    finder: Finder


def first_look(
    raw: RawScan,
    mask: Frames | None,
    settings: ScanSettings,
    degrees: Degrees | None,
    used: Mask,
    fan: FanBeam | None,
) -> FirstLook:
    images = overview(raw.frames)
    guess, finder = None, None
    in_3d = fan or raw.lean_deg or raw.path or raw.rise is not None
    plate = is_plate(raw, settings, degrees, images, parallel=not in_3d)
    if plate and degrees is not None:
        survey = Survey(raw.frames, used)
        degrees = survey.in_stack_order(degrees, raw, settings.angle_order)
        guess, finder = plate_signal(raw, degrees, images), partial(survey.axis, degrees)
    stated = settings.signal if settings.signal != "auto" else raw.signal
    may_be_stopped = raw.flat is None and not plate and stated in (None, "counts", "transmission")
    unlit = unlit_pixels(images) if may_be_stopped else None
    lit = images if unlit is None else np.where(unlit, np.percentile(images[:, ~unlit], 99), images)
    signal = choose_signal(raw, settings.signal, lit, guess)
    conversion = build_conversion(raw, signal, lit, mask)
    if unlit is not None:
        conversion = _behind_a_stop(raw, conversion, images, unlit)
    if signal == "counts" and raw.flat is None and not plate and settings.background == "auto":
        conversion = _in_uneven_beam(raw, conversion, images)
    images = _roughly_converted(images, conversion)
    series = is_series(raw, degrees)
    padding = find_padding(raw.frames) if series else np.array(False)
    padding = np.broadcast_to(padding, shape := raw.frames.shape[1:])
    if padding.any():
        conversion = replace(conversion, usable=conversion.usable & ~padding)
        raw.notes.append(
            f"Padding: {padding.mean():.0%} of each view never changes, and is masked."
        )
    if unlit is not None:
        padding = padding | on_detector(unlit, shape)
    if isinstance(fan, ConeBeam):
        finder = partial(axis_of_cone, images, degrees)
    finder = finder or partial(axis_of_object, images, padding, degrees, series)
    return FirstLook(images, degrees, signal, conversion, padding, plate, series, finder)


def _behind_a_stop(raw: RawScan, conversion: Conversion, images: Values, unlit: Mask) -> Conversion:
    """Without a dark field, the unlit pixels give its level."""
    raw.notes.append(f"The beam never reaches {unlit.mean():.0%} of the detector, which is masked.")
    usable = conversion.usable & ~on_detector(unlit, conversion.usable.shape)
    if raw.dark is not None or conversion.dark.any():
        return replace(conversion, usable=usable)
    dark = np.percentile(images[:, unlit], 25).astype("f4")
    return Conversion(conversion.dark + dark, conversion.gain - dark, usable, conversion.logarithm)


def _in_uneven_beam(raw: RawScan, conversion: Conversion, images: Values) -> Conversion:
    small, (rows, columns) = _on_overview(conversion), conversion.gain.shape
    ceiling = find_ceiling(raw.frames.read(np.array([raw.frames.shape[0] // 2])))
    profile = beam_profile(
        images - small.dark, small.usable, ceiling - small.dark.max(), (rows, columns)
    )
    if profile is None:
        return conversion
    lit = profile[conversion.usable]
    raw.notes.append(
        f"Profile of the beam: it falls by {1 - lit.min() / lit.max():.0%} across the detector, "
        "as the air beside the object shows, and was evened out (override: flat, background)."
    )
    return replace(conversion, gain=profile)


def _on_overview(conversion: Conversion) -> Conversion:
    down, across = map(bin_side, conversion.gain.shape)
    dark, gain, usable = (
        binned(np.nan_to_num(field), down, across)
        for field in (conversion.dark, conversion.gain, conversion.usable.astype("f4"))
    )
    return Conversion(dark, gain, usable > 0.5, conversion.logarithm)


def _roughly_converted(images: Values, conversion: Conversion) -> Values:
    """The overview as line integrals, up to an offset."""
    values, valid = _on_overview(conversion)(images, slice(None))
    fill_invalid(values, valid)
    return values
