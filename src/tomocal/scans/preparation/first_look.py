"""What an overview of the stored images tells: the signal, the specimen and the axis."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tomocal.geometry import ConeBeam, FanBeam
from tomocal.geometry.gaps import fill_invalid
from tomocal.scans.angles.degrees import Degrees
from tomocal.scans.frames import Frames
from tomocal.scans.preparation.orientation import Finder, axis_of_cone, axis_of_object
from tomocal.scans.preparation.overview import binned, overview
from tomocal.scans.preparation.padding import find_padding
from tomocal.scans.preparation.plates import Survey, is_plate, is_series, plate_signal
from tomocal.scans.preparation.rows import Mask, Values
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
    plate = is_plate(raw, settings, degrees, images, parallel=not (fan or raw.lean_deg))
    if plate and degrees is not None:
        survey = Survey(raw.frames, used)
        degrees = survey.in_stack_order(degrees, raw, settings.angle_order)
        guess, finder = plate_signal(raw, degrees, images), partial(survey.axis, degrees)
    signal = choose_signal(raw, settings.signal, images, guess)
    conversion = build_conversion(raw, signal, images, mask)
    images = _roughly_converted(images, conversion)
    series = is_series(raw, degrees)
    padding = find_padding(raw.frames) if series else np.array(False)
    padding = np.broadcast_to(padding, raw.frames.shape[1:])
    if padding.any():
        conversion = replace(conversion, usable=conversion.usable & ~padding)
        raw.notes.append(
            f"Padding: {padding.mean():.0%} of each view never changes, and is masked."
        )
    if isinstance(fan, ConeBeam):
        finder = partial(axis_of_cone, images, degrees)
    finder = finder or partial(axis_of_object, images, padding, degrees, series)
    return FirstLook(images, degrees, signal, conversion, padding, plate, series, finder)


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
