"""From an image's slope along its radius to the columns' offsets, by sparse Bayesian learning.

The slope is that of rings, from a ripple in all columns and from a few bands, and that of the
object, from its texture and from a few edges that are round the axis.
"""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d as blurred
from torch import Tensor
from torch.nn.functional import pad

from tomocal.workflow.artefacts.rebinning import Array

# In the image's pixels: the blur of its views, and also that of interpolating them and it.
BLUR = 0.5
# The widths of each of the four parts.
_RIPPLES, _BANDS, _TEXTURES, _EDGES = (0, 1.5), (1, 2, 4), (1.5, 5), (1,)
# A band or an edge must explain this many times its own error to stay.
_COST, _ROUNDS = 5.0, 6
# Each part but the ripple starts from this share of the slope's own variance, and ends at that.
_FIRST, _VANISHED = 0.1, 0.003
# The correlation between the two sides of the axis that marks a wall.
_ALIKE = 0.5
# Rings with less than this many times the slope's variance may be the object's texture.
_CLEAR = 2.0
# By chance, the symmetric part may have this many times the other's power over so many pixels.
_CHANCE, _CHANCE_PX = 4.0, 10


class RingModel:
    """For an image with these signed `radii`, from views over an `arc` of up to π.

    The algebra is torch's, since NumPy's threads would spin while the images are made.
    """

    def __init__(self, radii: Array, arc: float) -> None:
        count = len(radii)
        self._slopes, self._bands = (
            torch.from_numpy(_ring_slopes(radii, arc)),
            _bumps(count, _BANDS),
        )
        self._shapes = torch.hstack([self._slopes @ self._bands, _bumps(count - 1, _EDGES)])
        self._ripples = _correlations(count, _RIPPLES)
        self._textures = _correlations(count - 1, _TEXTURES)
        self._ripple_slopes = self._slopes @ self._ripples @ self._slopes.T

    def offsets(self, slope: Array, errors: Array) -> Array:
        """Their posterior mean. MacKay's rule learns each part's variance, and most vanish."""
        # What both sides of the axis show alike is a wall, and no band is sought there.
        alike, power = blurred(np.stack([-slope * slope[::-1], slope**2 + slope[::-1] ** 2]), 3)
        is_wall = torch.from_numpy(2 * alike - _ALIKE * power) @ self._bands[1:] > 0
        alive = pad(~is_wall, (0, self._shapes.shape[1] - len(is_wall)), value=True).nonzero()[:, 0]
        scale, scores = torch.from_numpy(1 / errors), torch.from_numpy(slope / errors)
        shapes = self._shapes[:, alive] * scale[:, None]
        norms = shapes.square().sum(0)
        spread = torch.cat([self._ripple_slopes * scale.outer(scale), self._textures])
        variances, levels = _FIRST / norms, 1 / spread.diagonal(dim1=1, dim2=2).median(1).values
        levels[len(_RIPPLES) :] = _FIRST
        for left in reversed(range(_ROUNDS)):
            covariance = (shapes * variances) @ shapes.T + torch.tensordot(levels, spread, 1)
            covariance.diagonal().add_(1)
            inverse = torch.linalg.inv(covariance)
            weights = inverse @ scores
            if left:
                levels *= spread @ weights @ weights / torch.tensordot(spread, inverse, 2)
                variances *= (weights @ shapes) ** 2 / (
                    _COST * (shapes * (inverse @ shapes)).sum(0)
                )
                kept = variances * norms > _VANISHED
                alive, shapes, norms, variances = (
                    one[..., kept] for one in (alive, shapes, norms, variances)
                )
        is_band = alive < len(is_wall)
        offsets = self._bands[:, alive[is_band]] @ (variances * (weights @ shapes))[is_band]
        offsets += levels[: len(_RIPPLES)] @ (self._ripples @ (weights * scale @ self._slopes))
        offsets = torch.from_numpy(_as_uneven(offsets.numpy()))
        return (offsets * ((self._slopes @ offsets * scale).square().mean() > _CLEAR)).numpy()


def _as_uneven(offsets: Array) -> Array:
    """A detector knows nothing of the axis, so its offsets are no more symmetric than by chance."""
    even, odd = (offsets + offsets[::-1]) / 2, (offsets - offsets[::-1]) / 2
    shared, apart = blurred(np.stack([even, odd]) ** 2, _CHANCE_PX)
    return odd + even * np.minimum(1, _CHANCE * apart / (shared + 1e-300))


def borne_out(offsets: Array, differences: Array) -> Array:
    """The `offsets` stay whole where the `differences` of opposite rays confirm half of them."""
    claimed = offsets - offsets[::-1]
    shared, power = blurred(np.stack([claimed * differences, claimed**2]), _CHANCE_PX)
    return offsets * (2 * shared / (power + 1e-300)).clip(0, 1)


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


def _bumps(count: int, widths: tuple[float, ...]) -> Tensor:
    places = np.arange(count)[:, None]
    bumps = [np.exp(-(((places - np.arange(0, count, w)) / w) ** 2) / 2) for w in widths]
    return torch.from_numpy(np.hstack(bumps).round(12))


def _correlations(count: int, widths: tuple[float, ...]) -> Tensor:
    """Of white noise under a Gaussian blur of each width."""
    apart = np.arange(count)[:, None] - np.arange(count)
    # The far tails would be denormal numbers, which are slow.
    each = np.array([np.exp(-((apart / max(2 * w, 0.1)) ** 2)) for w in widths])
    return torch.from_numpy(each.round(12))
