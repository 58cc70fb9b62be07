"""The level of the empty beam in each view, measured beside the object."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.scans.frames import Views
from tomocal.scans.preparation.overview import binned

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

_BOTH_SIDES, _ONE_SIDE = 0.3, 0.75
_RAISED, _STEADY_SUM = 0.25, 0.1
_OBSTRUCTED = 2.0
# Margins may hold matter from this share of the contrast on, and end where they rise by the next.
_DIMMED, _BESIDE = 0.03, 0.2
# How much more often than not the margins of neighbouring views agree.
_TURNING, _MOST_MARGINS = 0.15, 32
# As shares of the object's height, and of its sum.
_FLAT_MARGIN, _DEEPEST_DIP, _SLOPING, _SUMS_SPREAD = 0.08, 0.2, 0.025, 0.6


@dataclass(frozen=True, eq=False)
class Margins:
    """Per view: the level beside the object and its variance, NaN where no empty beam is seen.

    `cut` is the share of views in which the object reaches an edge of the detector.
    """

    level: NDArray[np.float64]
    variance: NDArray[np.float64]
    cut: float
    contrast: float


@dataclass(frozen=True, eq=False)
class Background:
    """Per view: the level in the middle of the detector, and its `rise` from there to the end."""

    level: Values
    rise: Values

    def of(self, views: Views | slice, columns: int) -> Values:
        """(view, 1, column), or (view, 1, 1) if it is even."""
        level = self.level[views, None, None]
        return level + ramp(self.rise[views], columns) if self.rise.any() else level


def ramp(rise: Values, columns: int) -> Values:
    return rise[:, None, None] * np.linspace(-1, 1, columns, dtype="f4")


def uneven_beam(values: Values, used: Mask) -> Values:
    """Each view's `rise`, if a whole object stands on a straight slope; otherwise zeros.

    Under the line between its two ends, a cut-off object leaves no flat margins, dips below the
    line, or has another sum in each view.
    """
    profiles, rise = values[used].mean(axis=1), np.zeros(len(values), "f4")
    width = max(2, profiles.shape[-1] // 32)
    if profiles.shape[-1] < 8 * width:
        return rise
    left, right = profiles[:, :width].mean(axis=1), profiles[:, -width:].mean(axis=1)
    slopes = (right - left) / 2 * (profiles.shape[-1] - 1) / (profiles.shape[-1] - width)
    rest = profiles - ramp(slopes, profiles.shape[-1])[:, 0] - (left + right)[:, None] / 2
    rest = ndimage.uniform_filter1d(rest, 2 * width, mode="nearest")
    height, sums = np.median(rest.max(axis=1)), np.percentile(rest.mean(axis=1), [25, 50, 75])
    margins = np.abs(np.median(rest[:, [2 * width, -2 * width - 1]], axis=0)).max()
    dips = -np.median(ndimage.uniform_filter1d(rest, 4 * width, mode="nearest").min(axis=1))
    on_the_line = margins < _FLAT_MARGIN * height and dips < _DEEPEST_DIP * height
    if on_the_line and sums[2] - sums[0] < _SUMS_SPREAD * sums[1]:
        # A post shades one end of a few views.
        slopes = ndimage.median_filter(slopes, 2 * (len(slopes) // 8) + 1, mode="nearest")
        if np.abs(slopes).max() > _SLOPING * height:
            rise[used] = ndimage.gaussian_filter1d(
                slopes, max(1.0, len(slopes) / 60), mode="nearest"
            )
    return rise


def measure_margins(values: Values, used: Mask, zero_is_known: bool) -> Margins:
    """An edge band is empty where it is flat, and as low as anything else in its view."""
    sample = values[used]
    half = max(1, sample.shape[-1] // 64)
    coarse = binned(sample, 1, half)
    floor, top = np.percentile(coarse, [2, 99.5], axis=(1, 2))
    contrast = float(np.median(top - floor))
    # (view, row, side, pixel), with the pixels running inwards.
    bands = np.stack([sample[..., : 2 * half], sample[..., : -2 * half - 1 : -1]], axis=2)
    # Differences across the band and between views cancel both drift and stripes.
    changes = np.diff(bands[..., 0] - bands[..., -1], axis=0)
    noise = 1.4826 * float(np.median(np.abs(changes))) / 2
    level = bands.mean(axis=-1, dtype=np.float64)
    slope = bands[..., half:].mean(axis=-1) - bands[..., :half].mean(axis=-1)
    slope_noise = noise * np.sqrt(2 / half)
    flat = np.abs(slope) <= 4 * slope_noise + 0.004 * contrast
    flat &= np.abs(np.median(slope, axis=0)) <= 0.004 * contrast + 4 * slope_noise / np.sqrt(
        len(sample)
    )
    tolerance = 5 * noise / np.sqrt(half) + 0.05 * contrast
    # Fringes dip below the empty beam on both sides, but only narrowly.
    wide = ndimage.uniform_filter1d(sample, max(1, sample.shape[-1] // 8), mode="nearest")
    fringed = np.median(level.min(axis=(1, 2)) - floor) > tolerance
    floor = np.maximum(floor, wide.min(axis=(1, 2))) if fringed else floor
    low = level - floor[:, None, None] <= tolerance
    empty = flat & low
    lowest = np.where(empty, level, np.inf).min(axis=(1, 2), keepdims=True)
    empty &= level <= lowest + 7 * noise / np.sqrt(2 * half) + 0.01 * contrast

    count = empty.sum(axis=(1, 2))
    per_view, variance = np.full((2, len(values)), np.nan)
    with np.errstate(all="ignore"):
        per_view[used] = (level * empty).sum(axis=(1, 2)) / count
        variance[used] = noise**2 / (2 * half * count)
    is_dimmed = zero_is_known and np.median(level.min(axis=(1, 2))) > _DIMMED * contrast
    if not _is_empty_beam(empty, per_view[used], sample, zero_is_known) or (
        is_dimmed and _margins_turn(sample, contrast)
    ):
        return Margins(np.full(len(values), np.nan), variance, 1.0, contrast)
    raised = level - np.nanmedian(per_view) > tolerance
    # What is far denser than the object is a post or a shutter.
    clear = top - floor < _OBSTRUCTED * contrast
    cut = float((((raised & ~empty).mean(axis=1) > 0.1).any(axis=1) & clear).mean())
    return Margins(per_view, variance, cut, contrast)


def _is_empty_beam(
    empty: Mask, level: NDArray[np.float64], sample: Values, zero_is_known: bool
) -> bool:
    """Whether the flat, low margins lie beside the object rather than inside a smooth one.

    Inside an object, a view is lowest now on one side and now on the other. And where zero is
    known, a level well above it must leave a whole object, whose sum is the same in every view.
    """
    sides = empty.max(axis=1)
    if sides.all(axis=1).mean() < _BOTH_SIDES and sides.mean(axis=0).max() < _ONE_SIDE:
        return False
    sums = (sample.mean(axis=(1, 2), dtype=np.float64) - level)[np.isfinite(level)]
    low, middle, high = np.percentile(sums, [15, 50, 85])
    raised = np.nanpercentile(level, 90) > _RAISED * middle
    return not (zero_is_known and raised and high - low > _STEADY_SUM * middle)


def _margins_turn(sample: Values, contrast: float) -> bool:
    """Whether both margins have detail that goes on into the next view, and is not in all views.

    That is matter. An empty beam has only noise, stripes and a level.
    """
    width = sample.shape[-1] // 5
    if width < 4 or len(sample) < 8:
        return False
    bands = np.stack([sample[..., :width], sample[..., : -width - 1 : -1]], axis=2)
    heights = ndimage.uniform_filter1d(bands, 3) - bands[..., :3].mean(axis=-1, keepdims=True)
    beside = np.logical_and.accumulate(np.abs(heights).max(axis=0) < _BESIDE * contrast, axis=-1)
    # The object's own rim may lie in the inner part.
    counts, agreements = beside.sum(axis=-1) * 2 // 3, ([np.zeros(1)], [np.zeros(1)])
    for row, side in np.argwhere(counts >= 6)[:_MOST_MARGINS]:
        band = bands[:, row, side, : counts[row, side]]
        powers = np.vander(np.linspace(-1, 1, band.shape[1]), 3)
        detail = ndimage.gaussian_filter1d(band - band @ (powers @ np.linalg.pinv(powers)), 1)
        signs = np.sign(detail - np.median(detail, axis=0))
        agreements[side].append((signs[1:] * signs[:-1]).ravel())
    sides = map(np.concatenate, agreements)
    return all(side.mean() > max(_TURNING, 6 / len(side) ** 0.5) for side in sides)


def background(margins: Margins, mode: str) -> NDArray[np.float64]:
    """What to subtract from each view. In `auto`, only what stands clear of the noise."""
    known = np.flatnonzero(np.isfinite(margins.level))
    views = margins.level.size
    if mode == "none" or known.size == 0:
        return np.zeros(views)
    level = np.interp(np.arange(views), known, margins.level[known])
    constant = float(np.median(level[known]))
    if mode != "auto":
        return level if mode == "per_view" else np.full(views, constant)
    noise = float(np.mean(margins.variance[known]))

    def stands_out(change: NDArray[np.float64], variance: float) -> bool:
        """In most views, or grossly in some: a corner of the object may brush both margins."""
        sd = np.sqrt(variance)
        common = np.median(np.abs(change)) > 1.2 * sd + 1e-3 * margins.contrast
        return bool(common or np.abs(change).max() > 6 * sd + 0.04 * margins.contrast)

    width = max(1.0, views / 30)
    drift = ndimage.gaussian_filter1d(level, width, mode="nearest")
    if stands_out(level - drift, noise):
        return level
    if stands_out(drift - constant, noise / width):
        return drift
    offset = stands_out(np.array([constant]), 16 * noise / known.size)
    return np.full(views, constant if offset else 0.0)
