"""Which way the rotation axis runs in the stored images, and whether the hand is known."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry.imod_frame import ImodFrame
from tomocal.geometry.sampling import spread
from tomocal.registration.axis import apart_deg, object_axis, upright_or_lying
from tomocal.scans.angles.degrees import Degrees
from tomocal.scans.files import unpacked_name
from tomocal.scans.preparation.overview import (
    Images,
    binned,
    borders,
    shows_two_directions,
    vacuum_level,
)
from tomocal.scans.raw import AxisAngle, RawScan
from tomocal.scans.settings import ScanSettings

Finder = Callable[[float | None], float | None]
"""From the axis's expected tilt in the stored images to the one that the data show, if any."""

_TILTS = {"vertical": 0.0, "horizontal": 90.0}
# `axis` overrules a stated angle that is further off, and a branch is no longer clear.
_FURTHEST_DEG = 60.0
_SEARCHED_SIDE = 96


@dataclass(frozen=True)
class Orientation:
    """`tilt_deg` is the axis's nominal tilt once the images are transposed as `frame` says."""

    frame: ImodFrame
    tilt_deg: float = 0.0

    @property
    def axis(self) -> str:
        return "horizontal" if self.frame.transposed else "vertical"


def choose_orientation(raw: RawScan, settings: ScanSettings, finder: Finder) -> Orientation:
    """Stated in the notes."""
    if not raw.frames.has_rows:
        if settings.axis == "horizontal" or settings.axis_angle_deg is not None:
            what = "axis=horizontal" if settings.axis == "horizontal" else "axis_angle_deg"
            raise InputError(
                f"{what} needs a stack of images. For a sinogram stored with its views "
                "as columns, set layout=[column,view]."
            )
        return Orientation(ImodFrame())
    stated, as_stored = _stated(raw, settings), ImodFrame(False, raw.y_inverted, True)
    expected = as_stored.tilt_deg(stated.degrees) if stated else None
    if settings.axis != "auto":
        tilt, reason = _as_set(settings, expected)
        known = tilt == expected
    elif raw.axis is not None and stated is None:
        tilt, reason, known = _TILTS[raw.axis], "assumed (override: axis)", False
    else:
        found = finder(expected)
        tilt, reason, known = _weighed(raw, stated, expected, found)
    transposed = (
        apart_deg(tilt, 0) > 45 if settings.axis == "auto" else settings.axis == "horizontal"
    )
    frame, within = ImodFrame(transposed, raw.y_inverted, known), 90 - tilt if transposed else tilt
    period = 360 if known else 180
    chosen = Orientation(frame, round((within + period / 2) % period - period / 2, 9) + 0.0)
    angle = f" at {frame.axis_angle_deg(chosen.tilt_deg):.4g}° as IMOD counts," * (
        known or bool(chosen.tilt_deg)
    )
    raw.notes.append(f"Rotation axis: {chosen.axis},{angle} {reason}.")
    return chosen


def _stated(raw: RawScan, settings: ScanSettings) -> AxisAngle | None:
    if settings.axis_angle_deg is not None:
        return AxisAngle(settings.axis_angle_deg, "axis_angle_deg")
    stated = (raw.angles.axis_angle if raw.angles else None) or raw.axis_angle
    # An aligned stack keeps the raw one's title, although IMOD has turned its axis upright.
    return AxisAngle(0.0, "the aligned stack's name") if stated and _is_aligned(raw) else stated


def _is_aligned(raw: RawScan) -> bool:
    return unpacked_name(Path(raw.frames.name)).name.lower().endswith((".ali", "_ali.mrc"))


def _as_set(settings: ScanSettings, expected: float | None) -> tuple[float, str]:
    if expected is not None and apart_deg(expected, _TILTS[settings.axis]) < _FURTHEST_DEG:
        return expected, "as set"
    if settings.axis_angle_deg is not None:
        raise InputError(
            f"axis_angle_deg={settings.axis_angle_deg:g} is far from axis={settings.axis}. "
            "Give only one of them."
        )
    return _TILTS[settings.axis], "as set"


def _weighed(
    raw: RawScan, stated: AxisAngle | None, expected: float | None, found: float | None
) -> tuple[float, str, bool]:
    """The tilt in the stored images, where it comes from, and whether it fixes the hand."""
    if stated is None or expected is None:
        if found is not None:
            return found, "guessed from the data (override: axis)", False
        if raw.is_tilt_series and not _is_aligned(raw):
            raw.warnings.append(
                "The data do not show which way the tilt axis runs, so it was taken as vertical. "
                "Set axis=horizontal or axis_angle_deg if it is not."
            )
        return 0.0, "assumed, as the data do not show it (override: axis)", False
    is_set = stated.source == "axis_angle_deg"
    reason = "as set" if is_set else f"from {stated.source} (override: axis_angle_deg)"
    if found is None or found == expected:
        return expected, reason, True
    off = (found - expected + 90) % 180 - 90
    raw.warnings.append(
        f"By {stated.source} the tilt axis is at {stated.degrees:g}°, but the data put it about "
        f"{abs(off):.0f}° from there. They were followed; add axis=vertical or axis=horizontal to "
        "start from the stated angle."
    )
    return expected + off, "guessed from the data (override: axis)", abs(off) < _FURTHEST_DEG


def axis_of_object(
    images: Images,
    padding: NDArray[np.bool_],
    degrees: Degrees | None,
    series: bool,
    expected: float | None,
) -> float | None:
    """A `Finder`, given an overview in line integrals."""
    if not shows_two_directions(images):
        return expected or 0.0
    images = images - vacuum_level(images)
    guess = _guess(images)
    start = _TILTS[guess or "vertical"] if expected is None else expected
    small, tilts = _for_search(images, degrees)
    places = (
        spread(side, count) for side, count in zip(padding.shape, small.shape[1:], strict=True)
    )
    found = object_axis(small, ~padding[np.ix_(*places)], tilts, start, series)
    return None if found == start and expected is None and guess is None else found


def axis_of_cone(images: Images, degrees: Degrees | None, expected: float | None) -> float | None:
    """A `Finder`. Perspective keeps a row's mass only roughly, so no slanted axis is sought."""
    if expected is not None or not shows_two_directions(images):
        return expected or 0.0
    images = images - vacuum_level(images)
    small, tilts = _for_search(images, degrees)
    return upright_or_lying(small, tilts) if _guess(images) != "vertical" else 0.0


def _for_search(images: Images, degrees: Degrees | None) -> tuple[Images, list[Degrees]]:
    factor = -(-max(images.shape[1:]) // _SEARCHED_SIDE)
    # An .mdoc may list the angles as they were taken, for a stack that has been sorted since.
    orders = [] if degrees is None else [degrees, np.sort(degrees)]
    return binned(images, factor, factor), [one[spread(len(one), len(images))] for one in orders]


def _guess(images: Images) -> str | None:
    """Rotation moves no mass along the axis, and a long object leaves the frame along it."""
    turned = images.swapaxes(1, 2)
    vertical, horizontal = _profile_change(images), _profile_change(turned)
    sideways, upright = (float(np.abs(borders(view).mean())) for view in (images, turned))
    leaves_sideways = sideways > 0.01 * np.percentile(images, 99.5) and sideways > 10 * upright
    if horizontal < vertical * (1.0 if leaves_sideways else 0.25):
        return "horizontal"
    return "vertical" if vertical < 0.5 * horizontal else None


def _profile_change(images: Images) -> float:
    """How much the row sums differ between views, beyond a shift, a scale and noise."""
    profiles = images.mean(axis=2, dtype=np.float64)
    length = profiles.shape[1]
    reference = profiles[len(profiles) // 2]
    margin = max(2, length // 4)
    inner = np.arange(margin, length - margin)
    shifts = np.arange(-margin, margin + 0.01, 0.25)
    moved = np.interp(inner + shifts[:, None], np.arange(length), reference)
    moved -= moved.mean(axis=1, keepdims=True)
    others = np.delete(profiles, len(profiles) // 2, axis=0)[:, inner]
    others -= others.mean(axis=1, keepdims=True)
    explained = np.maximum(others @ moved.T, 0) ** 2 / np.maximum((moved**2).sum(axis=1), 1e-30)
    left = (others**2).sum(axis=1) - explained.max(axis=1)
    floor = 1e-5 * np.square(profiles[:, inner]).mean()
    return float(np.sqrt(np.median(left).clip(0) / inner.size + floor))
