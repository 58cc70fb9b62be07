"""What a file or a setting says of a helix, a slanted detector, or pixels that are not square."""

from dataclasses import replace

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.travel import rising, unwound
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.blocks.slant import slanted
from tomocal.scans.preparation.orientation import Orientation
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

_SQUARE = 1e-3


def with_stated_departures(
    raw: RawScan,
    settings: ScanSettings,
    geometry: ScanGeometry,
    orientation: Orientation,
    is_plate: bool,
) -> ScanGeometry:
    """Each needs a fit in 3D."""
    is_fan = geometry.fan and not geometry.is_cone
    in_3d = (geometry.rows or 1) >= FEWEST_ROWS and not (is_plate or is_fan or orientation.tilt_deg)
    if raw.rise is not None:
        if not in_3d:
            raise InputError(
                f"A helix needs at least {FEWEST_ROWS} rows, an upright or lying axis, and no fan."
            )
        geometry = replace(geometry, height=rising(unwound(geometry), raw.rise).height)
        rise = f"{raw.rise:g} in each turn" if raw.rise else "an amount that the fit will find"
        raw.notes.append(f"Helix: the object rises by {rise}.")
    if settings.slant_deg is not None:
        if not geometry.is_cone:
            raise InputError("slant_deg is for the detector of a cone. Set operator=cone.")
        geometry = slanted(geometry, *settings.slant_deg)
        raw.notes.append(
            "Slant: a yaw of {:g}° and a pitch of {:g}°, as set.".format(*settings.slant_deg)
        )
    aspect = settings.pixel_aspect or raw.pixel_aspect
    if not raw.frames.has_rows or abs(aspect - 1) <= _SQUARE:
        return geometry
    stated = f"The pixels are stated to be {aspect:.5g} times as high as they are wide"
    if orientation.frame.transposed:
        geometry, aspect = replace(geometry, pixel_size=geometry.pixel_size * aspect), 1 / aspect
    if in_3d:
        raw.notes.append(f"{stated} (override: pixel_aspect).")
        return replace(geometry, pixel_aspect=aspect)
    if geometry.rows:
        raw.warnings.append(
            f"{stated}, but in this kind of scan they are taken as square, so the volume is "
            "distorted. Resample the images first."
        )
    return geometry
