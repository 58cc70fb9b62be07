"""The noise level, read off the data."""

import math

import torch
from torch import Tensor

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
