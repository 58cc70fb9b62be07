"""Which reading of a file's axis position the images bear out."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.scans.frames import Frames, is_measured
from tomocal.scans.raw import RawScan

_OPPOSITE_WITHIN_DEG = 20.0
_LEAST_OVERLAP = 4


def stated_centre(raw: RawScan, degrees: NDArray[np.float64]) -> float:
    """The first of `raw.centres`, unless opposite views mirror far better about another."""
    if len(raw.centres) == 1 or not (views := opposite_views(degrees)):
        return raw.centres[0]
    first, opposite = (_profile(raw, view) for view in views)
    misfits = [mirror_misfit(first, opposite, centre) for centre in raw.centres]
    return raw.centres[int(np.argmin(misfits)) if min(misfits) < 0.5 * misfits[0] else 0]


def opposite_views(degrees: NDArray[np.float64]) -> list[int]:
    """The view at the least angle and the one that faces it; none if no view does."""
    miss = np.abs((degrees - degrees.min()) % 360 - 180)
    return [] if miss.min() > _OPPOSITE_WITHIN_DEG else [int(degrees.argmin()), int(miss.argmin())]


def _profile(raw: RawScan, view: int) -> NDArray[np.float64]:
    def summed(frames: Frames, index: int) -> NDArray[np.float64]:
        image = frames.read(slice(index, index + 1))[0]
        return np.where(is_measured(image), image, 0).mean(axis=0, dtype=np.float64)

    dark = summed(raw.dark, 0) if raw.dark else 0.0
    profile = summed(raw.frames, view) - dark
    if raw.flat:
        gain = summed(raw.flat, 0) - dark
        profile = np.divide(profile, gain, out=np.ones_like(gain), where=gain > 0)
    return ndimage.median_filter(profile, 3)


def mirror_misfit(
    first: NDArray[np.float64], opposite: NDArray[np.float64], centre: float
) -> float:
    """0 for mirror images, about 1 for unrelated ones."""
    columns = np.arange(first.size)
    shared = columns[(2 * centre - columns >= 0) & (2 * centre - columns <= columns[-1])]
    if shared.size < _LEAST_OVERLAP:
        return 1.0
    a, b = first[shared], np.interp(2 * centre - shared, columns, opposite)
    # Empty beam mirrors about any column, so it must not count as a match.
    floor = 0.01 * first.var() + 1e-30
    return float(((a - b).var() + floor) / (a.var() + b.var() + floor))
