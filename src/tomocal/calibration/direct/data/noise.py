"""The noise level, read off the data."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import siegelslopes
from torch import Tensor
from torch.nn.functional import avg_pool3d

_ORDER = 4
# Noise-free data still differ from the model's pixels by about this share of their RMS.
_LEAST_NOISE = 1e-3
_MOST_SAMPLES = 1 << 20
# Errors that persist over more views than this drift a view's unknown, but hide none of its jitter.
_LONGEST_ARC = 256
_LEVELS, _WIDEST_RATIO, _SPIKE = 12, 100.0, 4


def white_noise_level(values: Tensor, weights: Tensor) -> float:
    """The RMS of the noise in rows of `values`, from differences that smooth signals survive badly.

    Edges make outliers, which are trimmed. Where the object has texture as fine as a pixel, this
    overestimates.
    """
    sizes = _roughness(values, weights)[0].cpu().numpy()
    # 1.645 is the 90% quantile of |z|; the median would be zero in a scan that is mostly vacuum.
    return float(np.quantile(sizes, 0.9)) / 1.645 if sizes.size else 0.0


def _roughness(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """For a sample of measured places: the size of a high difference, and the mean around it."""
    values, weights = values.flatten(0, -2), weights.flatten(0, -2)
    step = max(1, values.numel() // _MOST_SAMPLES)
    if values.shape[-1] <= _ORDER:
        return values.new_zeros(0), values.new_zeros(0)
    differences = values[::step].diff(n=_ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    measured = weights[::step].unfold(-1, _ORDER + 1, 1).amin(-1) > 0.99
    return differences[measured].abs(), values[::step].unfold(-1, _ORDER + 1, 1).mean(-1)[measured]


@dataclass(frozen=True)
class NoiseLaw:
    """The noise's variance at line integral p, as exp(rate·(p − pivot)) times the usual one.

    Counts follow it exactly, with a rate of 1 before the data are scaled. Even noise has rate 0.
    """

    rate: float = 0.0
    pivot: float = 0.0
    highest: float = 0.0

    @classmethod
    def measure(cls, values: Tensor, weights: Tensor) -> "NoiseLaw":
        """Fine texture can make it steeper than that of counts. The voxels err there, too."""
        sizes, levels = (one.cpu().numpy() for one in _roughness(values, weights))
        if sizes.size < 20 * _LEVELS:
            return cls()
        groups = np.array_split(np.argsort(levels), _LEVELS)
        middles, typical = np.array([np.median([levels[g], sizes[g]], axis=1) for g in groups]).T
        middles, typical = middles[typical > 0], typical[typical > 0]
        if np.unique(middles).size < 3:
            return cls()
        # The lowest levels beside vacuum are the object's rim, whose roughness is no noise.
        rate = max(0.0, float(siegelslopes(2 * np.log(typical), middles).slope))
        rate = min(rate, math.log(_WIDEST_RATIO) / np.ptp(middles))
        pivot = math.log(np.exp(rate * (middles - middles[0])).mean()) / rate if rate else 0.0
        return cls(rate, float(pivot + middles[0]), float(middles[-1] + np.ptp(middles) / 4))

    def variance(self, values: Tensor) -> Tensor:
        return torch.exp(self.rate * (values.clamp(0, self.highest) - self.pivot))


def share_following(variance: Tensor, scores: Tensor, weights: Tensor) -> Tensor:
    """How much of a residual follows a law's `variance`. `scores` are the residual over its RMS.

    An object's fine texture passes for noise that grows with the signal, but a fit explains it.
    """
    squares = torch.minimum(scores.square(), _SPIKE**2 * (1 + variance)) * weights
    excess = variance - (weights * variance).sum() / weights.sum()
    return (squares * excess).sum() / (mean_square(excess, weights) * squares.sum() + 1e-30)


def mean_square(values: Tensor, weights: Tensor) -> Tensor:
    return (weights * values.square()).sum() / weights.sum().clamp(min=1e-12)


def weighted_rms(values: Tensor, weights: Tensor) -> float:
    return math.sqrt(float(mean_square(values, weights)))


def noise_level(values: Tensor, weights: Tensor) -> float:
    """The white noise, but never zero."""
    floor = _LEAST_NOISE * weighted_rms(values, weights)
    return max(white_noise_level(values, weights), floor) or _LEAST_NOISE


def shared_by_neighbours(scores: Tensor, views: int) -> float:
    """How many times less so many neighbouring `views` tell than independent ones; at least 1.

    Noise averages out between them, but errors of the model recur. `scores` are (view, slice,
    column) in order of angle.
    """
    near = min(4, scores.shape[1]), min(8, scores.shape[2])
    alone, pooled = (
        avg_pool3d(scores[None], (count, *near), ceil_mode=True, divisor_override=1).square().sum()
        for count in (1, views)
    )
    return max(1.0, float(pooled / alone.clamp(min=1e-30)))


def excess_variance(
    plane: Tensor,
    weights: Tensor,
    residual: Tensor,
    noise: float,
    width: int,
    per_view: bool = False,
) -> Tensor:
    """How much more the real residual disturbs an unknown than even white noise would; at least 1.

    Beam hardening, scatter and stripes leave residuals that persist across pixels and views, and so
    do not average out. Summing the score over blocks, small and large, takes that in. Tensors are
    (view, slice, column) in order of angle; the object is about `width` columns wide.
    """
    scores = (plane * weights * residual)[None]
    views, slices, columns = residual.shape
    near = (1, min(4, slices), min(8, columns))
    arc = min(-(-views // 8), _LONGEST_ARC if per_view else views)
    # A view's scores sum to zero, so even the large blocks split the object into several parts.
    far = (arc, -(-slices // 3), min(max(4, width // 8), columns))
    sums = (avg_pool3d(scores, block, ceil_mode=True, divisor_override=1) for block in (near, far))
    expected = (noise**2 * (plane.square() * weights).sum().double()).clamp(min=1e-30)
    return (torch.stack([one.square().sum() for one in sums]).max() / expected).clamp(min=1)
