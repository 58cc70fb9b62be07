"""The beam and pixel size of a scan, from its file and the settings."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam, ScanGeometry
from tomocal.geometry.columns import on_columns
from tomocal.geometry.rows import on_other_rows
from tomocal.scans import units
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.stated_axis import stated_centre
from tomocal.scans.settings import ScanSettings

# Images are in single precision and per unit length, and their squares must still fit.
_PIXEL_SIZES = 1e-13, 1e12
# From source to detector, in widths of the detector.
_USUAL_DISTANCE = 3.0
# The volume that the rays cross grows as 1/cos of the lean, and the views hardly differ.
_STEEPEST_DEG = 85.0


def describe_scanner(
    raw: RawScan, settings: ScanSettings
) -> tuple[float, str | None, FanBeam | None]:
    """The detector's pixel size, the unit of length and the fan, stated in the notes."""
    if raw.pixel_size is None and raw.angles and raw.angles.pixel_size_angstrom:
        raw.pixel_size, raw.length_unit = units.readable(raw.angles.pixel_size_angstrom, "angstrom")
    given = [settings.pixel_size, settings.source_origin, settings.source_detector]
    stored = [
        raw.pixel_size,
        *((raw.fan.source_origin, raw.fan.source_detector) if raw.fan else (None, None)),
    ]
    unit = _unit(settings) or ("mm" if any(given) else raw.length_unit)
    if unit and raw.length_unit:
        stored = [length and units.convert(length, raw.length_unit, unit) for length in stored]
    pixel_size, origin, detector = (new or old for new, old in zip(given, stored, strict=True))
    fan, raw.lean_deg = None, _lean(raw, settings)
    if raw.length_unit and unit:
        raw.rise, raw.position = (
            length and units.convert(length, raw.length_unit, unit)
            for length in (raw.rise, raw.position)
        )
    if settings.rise is not None or settings.beam == "helical":
        raw.rise = settings.rise or raw.rise or 0.0
    if raw.lean_deg:  # The guesses rest on each row keeping its mass.
        raw.axis = raw.axis or "vertical"
    if kind := _spreading(raw, settings, has_source=bool(origin or detector)):
        if kind == "cone" and not origin:
            return _guessed_cone(raw, detector / pixel_size if detector and pixel_size else None)
        if not (pixel_size and origin and detector):
            lengths = {
                "source_origin": origin,
                "source_detector": detector,
                "pixel_size": pixel_size,
            }
            missing = " and ".join(name for name, length in lengths.items() if not length)
            raise InputError(
                f"A {kind} beam needs {missing}, which the scan does not state. In a command: "
                f"operator={kind} operator.source_origin=MM operator.source_detector=MM "
                "operator.pixel_size=MM."
            )
        fan = (ConeBeam if kind == "cone" else FanBeam)(origin, detector)
        if raw.pixel_is_at_axis and settings.pixel_size is None:
            pixel_size *= fan.magnification
        raw.notes.append(
            f"Beam: {kind}, {origin:g} {unit} from source to axis and {detector:g} {unit} to "
            "detector."
        )
    else:
        raw.notes.append("Beam: parallel.")
    if pixel_size is None:
        raw.notes.append("Pixel size: unknown, so lengths are in pixels (override: pixel_size).")
        return 1.0, None, None
    if not _PIXEL_SIZES[0] <= pixel_size / (fan.magnification if fan else 1) <= _PIXEL_SIZES[1]:
        raise InputError(
            f"No scanner has pixels of {pixel_size:g} {unit}"
            + f" at a magnification of {fan.magnification if fan else 1:g}" * bool(fan)
            + f". Check {raw.frames.name}, or set pixel_size and length_unit."
        )
    raw.notes.append(f"Pixel size: {pixel_size:g} {unit}.")
    return pixel_size, unit, fan


def _guessed_cone(raw: RawScan, distance_px: float | None) -> tuple[float, None, ConeBeam]:
    """The views show how far the source is from the detector, in pixels, but no magnification."""
    guess = distance_px or _USUAL_DISTANCE * max(raw.frames.shape[1:])
    start = "as stated" if distance_px else "as a first guess"
    raw.notes.append(f"Beam: cone, {guess:g} pixels from source to detector, {start}.")
    raw.warnings.append(
        "No scan shows the distance from source to axis, so the voxels' size stays unknown and "
        "lengths are in voxels. A voxel is as long as that distance, divided by the pixels from "
        "source to detector (override: source_origin, source_detector and pixel_size)."
    )
    raw.rise, raw.position = None if raw.rise is None else 0.0, None
    raw.guessed = ("distance",) * (distance_px is None)
    return 1.0, None, ConeBeam(guess, guess)


def _spreading(raw: RawScan, settings: ScanSettings, has_source: bool) -> str | None:
    if settings.beam in ("fan", "cone", "helical"):
        return "fan" if settings.beam == "fan" else "cone"
    if settings.beam == "parallel" or not has_source:
        return None
    leans = settings.beam == "laminography" or settings.lean_deg or settings.rise
    is_stack = raw.frames.has_rows and not isinstance(settings.rows, int)
    return "cone" if leans or (isinstance(raw.fan, ConeBeam) and is_stack) else "fan"


def _lean(raw: RawScan, settings: ScanSettings) -> float:
    if settings.beam == "laminography" and settings.lean_deg is None and not raw.lean_deg:
        raise InputError(
            "Laminography needs lean_deg, the angle by which the rays leave the plane of rotation. "
            "In a command: operator=laminography operator.lean_deg=DEGREES."
        )
    stated = 0.0 if settings.beam in ("parallel", "fan") else raw.lean_deg
    if lean := stated if settings.lean_deg is None else settings.lean_deg:
        if not abs(lean) <= _STEEPEST_DEG:
            raise InputError(
                f"A laminography angle of {lean:g}° is past the limit of {_STEEPEST_DEG:g}°. It "
                "counts from the plane of rotation, so ordinary tomography has 0. Check lean_deg."
            )
        raw.notes.append(f"Laminography angle: the rays leave the plane of rotation by {lean:g}°.")
    return lean


def nominal_geometry(
    raw: RawScan,
    settings: ScanSettings,
    degrees: NDArray[np.float64],
    detector: tuple[int | None, int],
    pixel_size: float,
    fan: FanBeam | None,
    tilt_deg: float,
    central_row: float,
) -> ScanGeometry:
    """The geometry that the scanner reports, for a `detector` of (rows, columns).

    The `central_row`, which a cone's source faces, counts from the middle one of these.
    """
    rows, columns = detector
    if raw.path:
        return on_other_rows(_of_views(raw, raw.path), rows, -central_row)
    if settings.centre_row is not None and not (isinstance(fan, ConeBeam) and rows):
        raise InputError("centre_row is the row that a cone's source faces. Set operator=cone.")
    if (centre := settings.centre) is not None and not 0 <= centre <= columns - 1:
        raise InputError(
            f"centre={centre:g} is off the detector. Give a column from 0 to {columns - 1}."
        )
    if centre is None and raw.centres and settings.axis != "horizontal":
        centre = stated_centre(raw, degrees)
        raw.notes.append(f"Nominal axis: column {centre:g}, from the file (override: centre).")
    return ScanGeometry(
        degrees,
        columns,
        rows,
        pixel_size=pixel_size,
        centre_px=centre,
        axis_tilt_deg=tilt_deg,
        shift_v_px=central_row if isinstance(fan, ConeBeam) and rows else 0.0,
        fan=fan,
        lean_deg=raw.lean_deg,
    )


def _of_views(raw: RawScan, path: ScanGeometry) -> ScanGeometry:
    picked = raw.frames.picked
    if (
        picked is not None
        and path.views
        == raw.frames.stored.shape[raw.frames.layout.index("view")]
        != raw.frames.shape[0]
    ):
        return path.select_views(picked)
    if path.views != raw.frames.shape[0]:
        raise InputError(
            f"There are vectors for {path.views} views, but {raw.frames.name} has "
            f"{raw.frames.shape[0]}."
        )
    return path


def on_picked_columns(
    raw: RawScan, settings: ScanSettings, nominal: ScanGeometry, picked: range
) -> ScanGeometry:
    if picked[0] <= nominal.centre_px <= picked[-1]:
        return on_columns(nominal, picked)
    if settings.centre is not None:
        raise InputError(
            f"centre={settings.centre:g} is not among the columns {picked[0]} to {picked[-1]}, "
            "which must include the axis."
        )
    middle = (picked[0] + picked[-1]) / 2
    raw.warnings.append(
        f"The picked columns leave out the nominal axis, at {nominal.centre_px:g}. It was moved to "
        f"their middle, {middle:g} (override: centre)."
    )
    return on_columns(replace(nominal, centre_px=middle), picked)


def _unit(settings: ScanSettings) -> str | None:
    unit = units.length_unit(settings.length_unit)
    if settings.length_unit is not None and unit is None:
        raise InputError(
            f"length_unit cannot be {settings.length_unit!r}. "
            f"Choose from: {', '.join(units.LENGTH_UNITS)}."
        )
    return unit
