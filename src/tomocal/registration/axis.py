"""The direction of the axis in a stack's images, as `ScanGeometry`'s tilt, up to half a turn."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, sparse

from tomocal.registration.chain import CHANCE, Array, Matcher
from tomocal.registration.whitening import Images

Mask = NDArray[np.bool_]

# An expected direction stands unless the data prefer one that is further off than this.
_NEAR_DEG = 15
_PLATE_STEP_DEG, _PLATE_LEAD = 15, 1.1
_OBJECT_STEP_DEG, _OBJECT_LEAD, _OBJECT_NEAR_DEG = 3, 2.0, 7
# No other direction can clearly beat the first, and one that beats the second is believed.
_FINE_MISFIT, _POOR_MISFIT = 0.01, 0.08
_FINER, _OCCUPIED, _LEAST_MASS = 4, 0.12, 0.4


def apart_deg(first: float, second: float) -> float:
    return abs((first - second + 90) % 180 - 90)


def plate_axis(
    matcher: Matcher, tilts_deg: Array, views: Sequence[int], expected: float | None
) -> float | None:
    """The direction about which stretched views match best. None if they do not match at all."""

    chain = cache(lambda axis: matcher.chain(tilts_deg, (axis + 90) % 180 - 90, views))

    def strength(axis: float) -> float:
        return chain(axis % 180).information

    def matches(axis: float) -> bool:
        return bool(np.median(chain(axis % 180).heights[views]) > CHANCE)

    if expected is not None:
        rival = max(strength(expected + turn) for turn in (45, 90, 135))
        if matches(expected) and strength(expected) > _PLATE_LEAD * rival:
            return expected
    # A pretilt flattens the top of the peak, but leaves its flanks.
    steps = -_PLATE_STEP_DEG, 0, _PLATE_STEP_DEG
    best = max(range(-90, 90, _PLATE_STEP_DEG), key=lambda a: sum(strength(a + n) for n in steps))
    if not matches(best):
        return None
    stands = expected is not None and (
        apart_deg(best, expected) <= _NEAR_DEG or strength(best) < _PLATE_LEAD * strength(expected)
    )
    return expected if stands else float(best)


def object_axis(
    images: Images, seen: Mask, tilts_deg: Sequence[Array], expected: float, bold: bool
) -> float:
    """The direction about which the views are most consistent, if `expected` is clearly not it.

    `images` show an object in vacuum, at zero, where the pixels are `seen`. Their angles are one
    of `tilts_deg`, if any is given. If the object is cut off so that `expected` cannot be tested,
    only a `bold` search looks further.
    """
    misfit = cache(_Slices(images, seen, tilts_deg).misfit)
    tried = [expected + turn for turn in range(-90, 90, _OBJECT_STEP_DEG)]
    near = min(misfit(one) for one in tried if apart_deg(one, expected) <= _OBJECT_NEAR_DEG)
    rival = near if near < 1 else _POOR_MISFIT * bold
    if rival < _FINE_MISFIT:
        return expected
    best = min(tried, key=misfit)
    best = min((best + turn / 2 for turn in range(-4, 5)), key=misfit)
    is_clear = _OBJECT_LEAD * misfit(best) < rival and apart_deg(best, expected) > _OBJECT_NEAR_DEG
    return best if is_clear else expected


def upright_or_lying(images: Images, tilts_deg: Sequence[Array]) -> float | None:
    """0 or 90, if the views are clearly more consistent about that one; see `object_axis`."""
    misfits = [*map(_Slices(images, np.ones(images.shape[1:], bool), tilts_deg).misfit, (0, 90))]
    # A direction that cannot be tested is no worse than a poor one.
    to_beat = max(misfits) / _OBJECT_LEAD if max(misfits) < 1 else _POOR_MISFIT
    return 90.0 * int(np.argmin(misfits)) if min(misfits) < to_beat else None


class _Slices:
    """Seen from any side a slice has the same mass, and its centre of mass goes round the axis.

    A needle looks alike from all sides, so for it only the second tells a wrong axis.
    """

    def __init__(self, images: Images, seen: Mask, tilts_deg: Sequence[Array]) -> None:
        self._down, self._across = np.indices(images.shape[1:]).reshape(2, -1)
        self._length = _FINER * (int(np.hypot(*images.shape[1:])) + 8)
        smooth = ndimage.uniform_filter(images * seen, (1, 3, 3))
        cut = (smooth > _OCCUPIED * np.percentile(smooth, 99.5)) & ~ndimage.binary_erosion(seen)
        self._values, self._cut = (one.reshape(len(images), -1) for one in (images * seen, cut))
        self._circles = [np.column_stack([np.cos(r), np.sin(r)]) for r in np.deg2rad(tilts_deg)]

    def misfit(self, axis_deg: float) -> float:
        """As a share of the masses, and of the object's length."""
        cos, sin = np.cos(np.deg2rad(axis_deg)), np.sin(np.deg2rad(axis_deg))
        along, across = self._across * sin + self._down * cos, self._across * cos - self._down * sin
        places = _FINER * (along - along.min() + 4)
        bins, beyond, pixels = places.astype(int), places % 1, np.arange(len(places))
        entries = np.r_[1 - beyond, beyond], (np.r_[pixels, pixels], np.r_[bins, bins + 1])
        lines = sparse.csr_array(entries, (len(places), self._length))
        masses, moments = (
            ndimage.gaussian_filter1d(self._values * weights @ lines, _FINER)
            for weights in (1, across)
        )
        # A line on which the object leaves the image misses a part of it.
        whole = ndimage.maximum_filter1d(self._cut @ lines, 6 * _FINER) == 0
        lags, misfits = _matched(masses, whole)
        masses, moments, whole = (
            np.stack([np.roll(line, -lag) for line, lag in zip(one, lags, strict=True)])
            for one in (masses, moments, whole)
        )
        usual = np.median(masses, axis=0)
        solid = whole.all(axis=0) & (masses.min(axis=0) > _OCCUPIED * usual.max())
        if not solid.any() or not self._circles:
            return float(np.median(misfits)) if solid.any() else 1.0
        centres, weights = moments[:, solid] / masses[:, solid], usual[solid] / usual[solid].sum()
        centres -= (centres @ weights)[:, None]
        strays = min(
            np.mean(np.square(centres - one @ np.linalg.pinv(one) @ centres) @ weights)
            for one in self._circles
        )
        length = np.cov(np.flatnonzero(solid) / _FINER, aweights=weights, ddof=0) + 1
        return float(np.hypot(np.median(misfits), np.sqrt(strays / length)))


def _matched(masses: Array, whole: Mask) -> tuple[NDArray[np.intp], Array]:
    """Each profile's best lag against the middle one, and the share left unexplained."""
    known, middle = masses * whole, len(masses) // 2

    def summed(each: Array | Mask, reference: Array | Mask) -> Array:
        return signal.fftconvolve(1.0 * each, 1.0 * reference[middle, None, ::-1], "same", axes=1)

    own, other = summed(known**2, whole), summed(whole, known**2)
    least = _LEAST_MASS * np.square(masses).sum(axis=1, keepdims=True) + 1e-30
    enough = (own > least) & (other > least[middle])
    likeness = np.divide(summed(known, known) ** 2, own * other, out=0 * own, where=enough)
    lags = likeness.argmax(axis=1)
    return lags - lags[middle], np.sqrt(np.maximum(1 - likeness.max(axis=1), 1e-6))
