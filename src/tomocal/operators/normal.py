"""AᵀA of an operator as a convolution, for preconditioners."""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from tomocal.geometry.travel import views_of_a_slice
from tomocal.operators.base import Operator

# The lowest frequency that an image tells from zero, in cycles over its length.
_LOWEST = 0.35


def padded_shape(shape: Sequence[int]) -> list[int]:
    """On which a symbol is given. A side with a large prime factor doubles the FFT's time."""
    return [next_fast_len(side, real=True) for side in shape]


def normal_symbol(operator: Operator, angles: Tensor, in_3d: bool) -> Tensor:
    """AᵀA as a convolution: each view adds 1/|frequency| along its own direction, in degrees."""
    grid, device, bins = operator.grid, angles.device, 90
    apart = (torch.arange(bins, device=device)[:, None] * 180 / bins - angles + 90) % 180 - 90
    density = torch.exp(-((apart / 10) ** 2) / 2).sum(1)
    density = density / density.mean() + 0.1
    (side,) = padded_shape([grid.size])
    down = torch.fft.fftfreq(side, device=device)[:, None]
    across = torch.fft.rfftfreq(side, device=device)
    direction = (torch.atan2(-down, across) * bins / torch.pi).round().long() % bins
    radius = torch.hypot(down, across).clamp(min=_LOWEST / grid.size)
    blur = torch.sinc(0.6 * radius) ** 4
    flat = pixel_curvature(operator) / torch.pi * density[direction] * blur / radius
    return flat * radius * _in_space(operator, radius) if in_3d else flat


def _in_space(operator: Operator, radius: Tensor) -> Tensor:
    """What becomes of 1/|frequency|, for each frequency along the axis.

    This is the mean over a turn of each view's plane, blurred by the rays' finite length. Under
    leaning rays, a cone of frequencies is missing.
    """
    lean, slices = math.radians(operator.geometry.lean_deg), operator.volume.slices
    along = torch.fft.fftfreq(*padded_shape([slices]), device=radius.device)[:, None, None]
    blur = _LOWEST * max(1 / operator.grid.size, abs(math.sin(lean)) / slices)
    planes = (blur + 1j * along * math.sin(lean)).square() + (radius * math.cos(lean)).square()
    # The real part of 1/√planes, without the complex root, which is slow.
    size = planes.abs()
    return (
        ((size + planes.real) / 2).sqrt()
        / size
        * torch.exp(-((math.pi * along * math.cos(lean)) ** 2))
    )


def pixel_curvature(operator: Operator) -> float:
    """The scale of AᵀA's diagonal."""
    pitch = operator.grid.pixel_size
    return views_of_a_slice(operator.geometry) * pitch**3 / operator.geometry.pixel_size_at_axis
