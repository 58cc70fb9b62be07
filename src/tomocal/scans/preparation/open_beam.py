"""What stands in for a flat field: the pixels that the beam reaches, and its profile over them.

Both are read off the overview, in which the object moves and the beam does not.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.scans.preparation.overview import Images, bin_side, shows_two_directions

Mask = NDArray[np.bool_]

_FEWEST_VIEWS = 8
# As shares of the views' range: what is dark, and what does not change.
_DARK, _STILL = 0.1, 0.1
# A stop leaves this share of the detector lit, and its rim this share as bright as the brightest.
_OPEN, _NARROWER = 0.5, 0.8
# The share of the pixels that must show the open beam.
_SEEN = 0.08
_BLEED = 2
# The profile must span this much, and this many times its misfit and its error.
_UNEVEN, _CLEAR = 0.03, 5.0


def unlit_pixels(images: Images) -> Mask | None:
    """Corners that a round screen or a collimator leaves dark, if the open beam borders on them.

    An object that glows in the dark would be faintest at its rim, and would move there.
    """
    if len(images) < _FEWEST_VIEWS or not shows_two_directions(images):
        return None
    low, middle, high = np.percentile(images, [10, 50, 90], axis=0)
    floor, span = high.min(), np.ptp(high)
    dark, corners = high < floor + _DARK * span, np.zeros(high.shape, bool)
    corners[:: len(high) - 1, :: high.shape[1] - 1] = True
    if not dark[corners].all():
        return None
    dark = ndimage.binary_propagation(corners, mask=dark)
    unlit = ndimage.binary_dilation(dark, iterations=_BLEED)
    rim, still = ndimage.binary_dilation(unlit) & ~unlit, high - low < _STILL * span
    moving, lit = ~still & ~unlit, ~unlit
    # A rod along either side is as wide at its ends as in its middle.
    ends = max(lit.sum(axis)[[0, -1]].max() / max(1, lit.sum(axis).max()) for axis in (0, 1))
    if lit.mean() < _OPEN or ends > _NARROWER or not moving.any() or still[rim].mean() < _NARROWER:
        return None
    brightest = max(floor + _OPEN * span, np.median(low[moving]))
    return unlit if np.median(middle[rim]) > brightest else None


def beam_profile(
    counts: Images, usable: Mask, ceiling: float, shape: tuple[int, int]
) -> NDArray[np.float32] | None:
    """On a detector of this `shape`, if the beam is uneven. Its logarithm is a parabola."""
    if len(counts) < _FEWEST_VIEWS or counts.shape[-1] < 16:
        return None
    logs = np.log(counts.clip(1e-3 * np.abs(counts).max() + 1e-30))
    if (usable := usable & (counts.max(axis=0) < ceiling)).mean() < _SEEN:
        return None
    # The beam may fade from view to view, which the pixels that change least tell.
    changes = (logs - np.median(logs, axis=0))[:, usable]
    unrest = changes.std(axis=0)
    levels = np.median(changes[:, unrest <= np.quantile(unrest, _SEEN)], axis=1)
    usual, top = np.percentile(logs - levels[:, None, None], [55, 90], axis=0)
    steps = np.median(np.abs(np.diff(np.diff(logs, axis=0))), axis=0)[usable[:, 1:]]
    still = usable & (top - usual < 2.2 * np.percentile(steps, 20) / 1.35 + 0.002)
    if (pairs := still[:, 1:] & still[:, :-1]).sum() < _SEEN * usable.sum():
        return None
    everywhere = _terms(*_places(counts.shape[1:], shape, True))
    terms, values = everywhere[still], usual[still]
    scatter = 1.05 * np.median(np.abs(np.diff(np.diff(usual)[pairs]))) / 3**0.5 + 1e-3
    # What stands still below the beam is round the axis, like a tube.
    weights = np.ones(len(values))
    for below in [0.0] * 8 + [5.0, 3.0, 3.0]:
        surface = np.linalg.lstsq(terms * weights[:, None], values * weights, rcond=None)[0]
        weights = np.where(values - terms @ surface > -below * scatter, 1.0, 0.03 * (not below))
    air = terms[weights > 0]
    leverage = ((everywhere @ np.linalg.pinv(air.T @ air)) * everywhere).sum(axis=-1).max()
    span, error = np.ptp(everywhere @ surface), scatter * np.sqrt(max(1.0, leverage))
    on_both_sides = len(air) > _SEEN * usable.sum() and min(-air[:, 1].min(), air[:, 1].max()) > 0.5
    # A beam is never darkest in the middle, but a round object that fills the view is.
    if not on_both_sides or span < max(_UNEVEN, _CLEAR * error) or surface[2] > 0.1 * span:
        return None
    return np.exp(_terms(*_places(shape, shape, False)) @ surface).astype("f4")


def _places(
    seen: tuple[int, ...], shape: tuple[int, int], binned: bool
) -> list[NDArray[np.float64]]:
    """The rows and columns of an image that is `seen` of the detector, from −1 to 1."""
    return [
        (2 * np.arange(count) + 1) * (bin_side(whole) if binned else 1) / whole - 1
        for count, whole in zip(seen, shape, strict=True)
    ]


def _terms(rows: NDArray[np.float64], columns: NDArray[np.float64]) -> NDArray[np.float64]:
    down, across = np.meshgrid(rows, columns, indexing="ij")
    terms = [np.ones_like(across), across, across**2, down, down * across, down**2]
    return np.stack(terms[: 3 if len(rows) < 3 else 6], axis=-1)
