"""From an image's slope along its radius to the columns' offsets, by sparse Bayesian learning.

The slope is that of rings, from a ripple in all columns and from a few bands, and that of the
object, from its texture and from a few edges that are round the axis.
"""

import numpy as np
from scipy import linalg
from scipy.ndimage import gaussian_filter1d as blurred

from tomocal.workflow.artefacts.rebinning import Array

# In the image's pixels: the blur of its views, and also that of interpolating them and it.
BLUR = 0.5
# The widths of each of the four parts.
_RIPPLES, _BANDS, _TEXTURES, _EDGES = (0, 1.5), (1, 2, 4), (1.5, 5), (1,)
# A band or an edge must explain this many times its own error to stay.
_COST, _ROUNDS = 5.0, 6
# Each part but the ripple starts from this share of the slope's own variance.
_FIRST = 0.1
# The correlation between the two sides of the axis that marks a wall.
_ALIKE = 0.5
# Rings with less than this many times the slope's variance may be the object's texture.
_CLEAR = 2.0


class RingModel:
    """For an image with these signed `radii`, from views over an `arc` of up to π."""

    def __init__(self, radii: Array, arc: float) -> None:
        count = len(radii)
        self._slopes, self._bands = _ring_slopes(radii, arc), _bumps(count, _BANDS)
        self._shapes = np.hstack([self._slopes @ self._bands, _bumps(count - 1, _EDGES)])
        self._ripples, self._textures = (
            _correlations(count, _RIPPLES),
            _correlations(count - 1, _TEXTURES),
        )
        self._ripple_slopes = self._slopes @ self._ripples @ self._slopes.T

    def offsets(self, slope: Array, errors: Array) -> Array:
        """Their posterior mean. MacKay's rule learns each part's variance, and most vanish."""
        # What both sides of the axis show alike is a wall, and no band is sought there.
        alike, power = blurred(np.stack([-slope * slope[::-1], slope**2 + slope[::-1] ** 2]), 3)
        is_wall = (2 * alike - _ALIKE * power) @ self._bands[1:] > 0
        slope, shapes = slope / errors, self._shapes / errors[:, None]
        variances = _FIRST / np.square(shapes).sum(axis=0)
        variances[: len(is_wall)] *= ~is_wall
        spread = np.concatenate([self._ripple_slopes / np.outer(errors, errors), self._textures])
        levels = 1 / np.median(spread.diagonal(axis1=1, axis2=2), axis=1)
        levels[len(_RIPPLES) :] = _FIRST
        for left in reversed(range(_ROUNDS)):
            covariance = (shapes * variances) @ shapes.T + np.tensordot(levels, spread, 1)
            inverse = linalg.inv(covariance + np.eye(len(slope)), check_finite=False)
            weights = inverse @ slope
            if left:
                chance = (shapes * (inverse @ shapes)).sum(axis=0)
                variances *= (weights @ shapes) ** 2 / (_COST * chance)
                levels *= spread @ weights @ weights / np.tensordot(spread, inverse, 2)
        heights = (variances * (weights @ shapes))[: len(is_wall)]
        ripples = self._ripples @ (weights / errors @ self._slopes)
        offsets = self._bands @ heights + levels[: len(_RIPPLES)] @ ripples
        return offsets * (np.square(self._slopes @ offsets / errors).mean() > _CLEAR)


def _ring_slopes(radii: Array, arc: float) -> Array:
    """From the columns' offsets to the mean slope along the radius of their FBP."""
    count = len(radii)
    shares = (np.arange(4 * count) + 0.5) / (4 * count)
    # The angle between a view and a direction in the image, both of which span the arc.
    weights = 2 * arc * (1 - shares) / len(shares)
    parts, columns = np.modf(radii[:, None] * np.cos(shares * arc) - radii[0])
    cells = (np.arange(count)[:, None] * count + columns).astype(int).ravel()
    smeared = sum(
        np.bincount(cells + step, (weights * share).ravel(), count**2 + 1)[:-1]
        for step, share in enumerate((1 - parts, parts))
    )
    apart = np.abs(radii[:, None] - radii)
    ramp = (apart == 0) / 4 - apart % 2 / (np.pi * apart.clip(1)) ** 2
    images = blurred(np.reshape(smeared, (count, count)) @ ramp, BLUR, axis=0)
    return blurred(np.diff(images, axis=0), BLUR, mode="nearest")


def _bumps(count: int, widths: tuple[float, ...]) -> Array:
    places = np.arange(count)[:, None]
    bumps = [np.exp(-(((places - np.arange(0, count, w)) / w) ** 2) / 2) for w in widths]
    return np.hstack(bumps).round(12)


def _correlations(count: int, widths: tuple[float, ...]) -> Array:
    """Of white noise under a Gaussian blur of each width."""
    apart = np.arange(count)[:, None] - np.arange(count)
    # The far tails would be denormal numbers, which are slow.
    return np.array([np.exp(-((apart / max(2 * w, 0.1)) ** 2)) for w in widths]).round(12)
