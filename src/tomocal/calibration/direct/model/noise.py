"""The noise level, read off the data."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

_ORDER = 4
# Noise-free data still differ from the model's pixels by about this share of their RMS.
_LEAST_NOISE = 1e-3
_MOST_SAMPLES = 1 << 20


def white_noise_level(values: Tensor, weights: Tensor) -> float:
    """The RMS of the noise in rows of `values`, from differences that smooth signals survive badly.

    Edges make outliers, which are trimmed. Where the object has texture as fine as a pixel, this
    overestimates.
    """
    values, weights = values.flatten(0, -2), weights.flatten(0, -2)
    step = max(1, values.numel() // _MOST_SAMPLES)
    if values.shape[-1] <= _ORDER:
        return 0.0
    differences = values[::step].diff(n=_ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    measured = weights[::step].unfold(-1, _ORDER + 1, 1).amin(-1) > 0.99
    sizes = differences[measured].abs()
    if sizes.numel() == 0:
        return 0.0
    # 1.645 is the 90% quantile of |z|; the median would be zero in a scan that is mostly vacuum.
    return float(torch.quantile(sizes, 0.9)) / 1.645


def weighted_rms(values: Tensor, weights: Tensor) -> float:
    return math.sqrt(float((weights * values.square()).sum() / weights.sum().clamp(min=1e-12)))


def noise_level(values: Tensor, weights: Tensor) -> float:
    """The white noise, but never zero."""
    floor = _LEAST_NOISE * weighted_rms(values, weights)
    return max(white_noise_level(values, weights), floor) or _LEAST_NOISE


def excess_variance(
    plane: Tensor, weights: Tensor, residual: Tensor, noise: float, width: int
) -> float:
    """How much more the real residual disturbs an unknown than even white noise would; at least 1.

    Beam hardening, scatter and stripes leave residuals that persist across pixels and views, and so
    do not average out. Summing the score over blocks, small and large, takes that in. Tensors are
    (view, slice, column) in order of angle; the object is about `width` columns wide.
    """
    scores = (plane * weights * residual)[None]
    views, slices, columns = residual.shape
    near = (1, min(4, slices), min(8, columns))
    # A view's scores sum to zero, so even the large blocks split the object into several parts.
    far = (-(-views // 8), -(-slices // 3), min(max(4, width // 8), columns))
    sums = (avg_pool3d(scores, block, ceil_mode=True, divisor_override=1) for block in (near, far))
    expected = noise**2 * float((plane.square() * weights).sum())
    return max(1.0, *(float(one.square().sum()) / max(expected, 1e-30) for one in sums))
