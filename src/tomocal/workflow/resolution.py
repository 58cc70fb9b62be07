"""An image's resolution, by the Fourier ring correlation of two halves of its views."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.calibration.result import Calibration, Imaging
from tomocal.geometry.sampling import views_by_angle
from tomocal.scans import PreparedScan
from tomocal.workflow.fbp_slabs import fbp_slabs

Array = NDArray[np.float64]

# Narrower rings would dip wherever the object's own spectrum has a zero.
_MOST_RINGS = 32
_FAINTEST = 0.1
_FEWEST_VIEWS, _LEAST_SIDE = 6, 8
_MOST_SLICES, _HANDY_VOXELS = 16, 2**19


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """For each ring's frequency, in cycles per pixel, the correlation and its `threshold`.

    Below the period `crowther_px`, half of the views are too few, and their streaks disagree.
    """

    frequencies: Array
    correlation: Array
    threshold: Array
    crowther_px: float = 0.0

    @classmethod
    def between(cls, first: NDArray[np.float32], second: NDArray[np.float32]) -> "RingCorrelation":
        """Of two (slice, y, x) images with independent noise. All slices are pooled."""
        _, depth, width = first.shape
        # The cut at the image's edge is common to both, and would correlate at any frequency.
        taper = np.outer(_taper(depth), _taper(width))
        a, b = (np.fft.rfft2((one - one.mean()) * taper) for one in (first, second))
        count = min(_MOST_RINGS, max(depth, width) // 4)
        radii = np.hypot(np.fft.fftfreq(depth)[:, None], np.fft.rfftfreq(width))
        rings = np.ceil(2 * count * radii).astype(int).ravel()
        samples, cross, own, other = (
            np.bincount(rings, values.sum(0).ravel())[1 : count + 1]
            for values in (np.ones(a.shape), (a * b.conj()).real, abs(a) ** 2, abs(b) ** 2)
        )
        # The half-bit curve of van Heel and Schatz.
        chance = samples**-0.5
        threshold = (0.2071 + 1.9102 * chance) / (1.2071 + 0.9102 * chance)
        correlation = cross / np.maximum(np.sqrt(own * other), np.finfo(float).tiny)
        return cls((np.arange(count) + 0.5) / (2 * count), correlation, threshold)

    @property
    def period_px(self) -> float | None:
        """At which the correlation first falls below the threshold. None if it is never above."""
        lead = self.correlation - self.threshold
        if not (lead > 0).any():
            return None
        start = int(np.argmax(lead > 0))
        if (lead[start:] > 0).all():
            return 2.0
        ring = start + int(np.argmin(lead[start:] > 0))
        around = [ring, ring - 1]
        return 1 / float(np.interp(0, lead[around], self.frequencies[around]))


def ring_correlation(scan: PreparedScan, found: Calibration, row: int) -> RingCorrelation | None:
    """Around slice `row`, in plain FBP: a prior would make the halves alike."""
    order = views_by_angle(found.geometry.angles_deg, found.used)
    _, depth, width = found.voxels.shape
    if len(order) < _FEWEST_VIEWS or min(depth, width) < _LEAST_SIDE:
        return None
    kept = range(found.voxels.z.start, found.voxels.z.stop)
    count = int(np.clip(_HANDY_VOXELS // (depth * width), 1, min(_MOST_SLICES, len(kept))))
    first = int(np.clip(row - count // 2, kept.start, kept.stop - count))
    halves = (np.isin(np.arange(found.used.size), order[start::2]) for start in (0, 1))
    volumes = (fbp_slabs(scan, replace(found, used=half, imaging=Imaging())) for half in halves)
    pair = np.array([one(slice(first, first + count)).cpu().numpy() for one in volumes])
    mask = _object_mask(pair.mean(axis=(0, 1)))
    step = np.deg2rad(np.median(np.diff(found.geometry.angles_deg[order[::2]])))
    crowther = 2 * np.sqrt(mask.sum() / np.pi) * step
    return replace(RingCorrelation.between(*(pair * mask)), crowther_px=float(crowther))


def _object_mask(image: NDArray[np.float32]) -> NDArray[np.float32]:
    """A soft one. Noise and streaks in the air would count against the object, by its area."""
    blur = max(2, max(image.shape) / 64)
    level = np.abs(_blurred(image, blur))
    return _blurred(level >= _FAINTEST * np.percentile(level, 99.5), blur)


def _blurred(image: NDArray[Any], sd: float) -> NDArray[np.float32]:
    """By three boxes, whose time does not grow with their width."""
    image = image.astype(np.float32)
    for _ in range(3):
        image = ndimage.uniform_filter(image, 2 * round(sd) + 1)
    return image


def _taper(size: int) -> Array:
    inside = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(4 * inside / size, 1)) ** 2
