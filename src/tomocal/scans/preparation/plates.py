"""Telling a plate from an object in vacuum, and what a plate's views say before any fit."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.sampling import spread
from tomocal.registration.axis import plate_axis
from tomocal.registration.chain import Matcher, plate_tilts, rough_pretilt_deg
from tomocal.registration.whitening import Whitened
from tomocal.scans.angles.degrees import Degrees, in_stack_order
from tomocal.scans.frames import Frames, is_measured
from tomocal.scans.preparation.overview import Images, binned
from tomocal.scans.preparation.zingers import without_spikes
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

# No plate is seen further from its normal, and a series of more views is no microscope's.
_WIDEST_ARC_DEG, _MOST_VIEWS = 168.0, 256
_FEWEST_VIEWS, _FEWEST_PIXELS = 5, 16
_COARSE_SIDE, _QUIET_RIM = 32, 0.25
_MATCHED_SIZE = 128
_MANY_ZEROS = 1e-3


def is_series(raw: RawScan, degrees: Degrees | None) -> bool:
    """Whether this is a stack of images over a range that a plate would allow."""
    views, *sides = raw.frames.shape
    limited = degrees is not None and covered_arc_deg(degrees, 360.0)[1] <= _WIDEST_ARC_DEG
    return limited and _FEWEST_VIEWS <= views <= _MOST_VIEWS and min(sides) >= _FEWEST_PIXELS


def is_plate(
    raw: RawScan, settings: ScanSettings, degrees: Degrees | None, images: Images, parallel: bool
) -> bool:
    """Stated in the notes. `images` is an overview of the raw values."""
    picked = len(settings.row_range(max(raw.frames.shape[1:])))
    possible = is_series(raw, degrees) and parallel and picked >= _FEWEST_PIXELS
    if settings.specimen == "plate" and not possible:
        raise InputError(
            f"specimen=plate needs a parallel beam and {_FEWEST_VIEWS} to {_MOST_VIEWS} images of "
            f"at least {_FEWEST_PIXELS} pixels a side, with known angles that span less than "
            f"{_WIDEST_ARC_DEG:g}°. {raw.frames.name} is not such a tilt series."
        )
    if not possible:
        return False
    found = _fills_the_view(images) if settings.specimen == "auto" else settings.specimen == "plate"
    kind = "a plate, wider than the view" if found else "a compact object"
    reason = (
        "judging by the views' rims (override: specimen)"
        if settings.specimen == "auto"
        else "as set"
    )
    raw.notes.append(f"Specimen: {kind}, {reason}.")
    return found


def _fills_the_view(images: Images) -> bool:
    """Whether most of the rim holds as much detail as the rest. Vacuum holds only noise."""
    factor = max(1, min(max(images.shape[1:]) // _COARSE_SIDE, min(images.shape[1:]) // 12))
    coarse = binned(without_spikes(images), factor, factor)
    energy = np.square(np.gradient(coarse, axis=(1, 2))).sum(0)
    energy = np.median(energy / (energy.mean((1, 2), keepdims=True) + 1e-30), axis=0)
    deep = max(2, min(energy.shape) // 10)
    sides = energy[:deep], energy[-deep:], energy.T[:deep], energy.T[-deep:]
    stretches = [part.mean() for side in sides for part in np.array_split(side, 3, axis=1)]
    return bool(np.percentile(stretches, 35) > _QUIET_RIM * energy.mean())


def plate_signal(raw: RawScan, degrees: Degrees, images: Images) -> str:
    """Steep views cross more of a plate."""
    means = images.mean((1, 2), dtype=np.float64)
    tilts = plate_tilts(degrees + rough_pretilt_deg(degrees))[spread(len(degrees), len(means))]
    curve, (misfit, *_) = np.polynomial.Polynomial.fit(tilts, means, 2, full=True)
    shows = (
        misfit.sum() < 0.2 * len(means) * means.var()
        and np.ptp(means) > 0.2 * images.std((1, 2)).mean()
    )
    bend = curve.coef[2] * shows
    middle = raw.frames.read(np.array([np.abs(plate_tilts(degrees)).argmax()]))
    low, high = np.percentile(images, [0.5, 99.5])
    large = raw.frames.stored.dtype.kind != "f" or high > 50
    if bend > 0:
        return "emission" if large else "line_integrals"
    if not (bend < 0 or (large and low > 0)):
        return "line_integrals"
    # Counts that are often zero have no logarithm, and the contrast is linear enough without one.
    if (middle <= 0).mean() > _MANY_ZEROS:
        return "inverted"
    return "transmission" if high < 1.5 and not large else "counts"


class Survey:
    """Every view of a plate, binned and whitened."""

    def __init__(self, frames: Frames, used: NDArray[np.bool_]) -> None:
        self._frames, self._used = frames, used

    def in_stack_order(self, degrees: Degrees, raw: RawScan, order: str) -> Degrees:
        def roughness(angles: Degrees) -> float:
            matcher = Matcher(self._views, self._pitches[0])
            tilts, views = angles + rough_pretilt_deg(angles), self._chosen
            best = max(matcher.chain(tilts, axis, views).information for axis in (0, 60, 120))
            return 1 / (best + 1e-9)

        degrees = in_stack_order(degrees, raw, order, roughness)
        raw.angles = raw.angles and replace(raw.angles, may_be_reordered=False)
        return degrees

    def axis(self, degrees: Degrees, expected: float | None) -> float | None:
        views = self._views.without_fixed_pattern(degrees, self._used)
        tilts = degrees + rough_pretilt_deg(degrees)
        found = (
            plate_axis(Matcher(views, pitch), tilts, self._chosen, expected)
            for pitch in self._pitches
        )
        return next((axis for axis in found if axis is not None), None)

    @property
    def _chosen(self) -> list[int]:
        return np.flatnonzero(self._used).tolist()

    @property
    def _pitches(self) -> list[float]:
        pitch = np.sqrt(np.prod(self._views.shape)) / _MATCHED_SIZE
        return [pitch, 1.0] if pitch > 1.4 else [1.0]

    @cached_property
    def _views(self) -> Whitened:
        views, rows, columns = self._frames.shape
        factor = max(
            1, min(int(np.sqrt(rows * columns)) // (2 * _MATCHED_SIZE), rows // 16, columns // 16)
        )
        images = []
        for view in range(views):
            image = self._frames.read(slice(view, view + 1))[0]
            if not is_measured(small := binned(image, factor, factor)).all():
                known = is_measured(image)
                image[~known] = image[known].mean() if known.any() else 0
                small = binned(image, factor, factor)
            images.append(small)
        return Whitened.of(np.stack(images))
