"""How far each measurement is trusted, given how badly it fits."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

# In units of the noise: where Huber's loss turns linear, and where a pixel's pull fades.
_OUTLIER, _GROSS = 2.0, 12.0
# A view may miss by this many times the median view's mean square before it counts for less.
_POOR_VIEW = 4.0
# A column that is off by more than the noise counts for less.
_STRIPE, _OWN_WIDTH_PX = 1.0, 3
_OPEN_BEAM = 0.01


def view_misfits(residual: Tensor, weights: Tensor) -> Tensor:
    """Each view's mean squared residual; NaN for a view that is left out."""
    return (weights * residual.square()).sum((1, 2)) / weights.sum((1, 2))


def view_trust(residual: Tensor, weights: Tensor) -> Tensor:
    """(view, 1, 1). A few spoilt views must not bend the image that the others are fitted to."""
    misfits = view_misfits(residual, weights)
    trust = (
        (_POOR_VIEW * misfits.nanmedian(0).values / misfits).sqrt().nan_to_num(1.0).clamp(1e-6, 1)
    )
    return trust[:, None, None]


def column_trust(scores: Tensor, weights: Tensor, axis_px: float) -> Tensor:
    """(1, slice, column), for residuals over their noise. A stripe's error recurs in every view."""
    offsets = (weights * scores).sum(0, keepdim=True) / weights.sum(0, keepdim=True).clamp(min=1)
    # A broad offset is only an unfinished image.
    offsets = offsets - pad(offsets, (4, 4), mode="replicate").unfold(-1, 9, 1).median(-1).values
    # So is one that recurs beyond the axis, as that of a tube's wall does.
    ring = torch.minimum(offsets.abs(), _mirrored_near(offsets, axis_px))
    return ((offsets.abs() - ring) / _STRIPE).clamp(min=1) ** -3


def _mirrored_near(offsets: Tensor, axis_px: float) -> Tensor:
    """The largest offset of the same sign within a pixel of each column's mirror image."""
    columns, shift = offsets.shape[-1], math.floor(2 * axis_px)
    own = torch.arange(columns, device=offsets.device)
    mirrors = shift - own + torch.arange(2, device=offsets.device)[:, None]
    # A stripe on the axis is its own mirror image.
    valid = (mirrors >= 0) & (mirrors < columns) & ((mirrors - own).abs() > _OWN_WIDTH_PX)
    others = offsets[..., mirrors.clamp(0, columns - 1)] * valid * offsets.sign()[..., None, :]
    return others.amax(-2).clamp(min=0)


def with_bounds(weights: Tensor, values: Tensor, predicted: Tensor, peak: float) -> Tensor:
    """A masked pixel in the open beam, such as a saturated one, counts if the image shades it."""
    measured = weights.sum((1, 2), keepdim=True) > 0
    shaded = measured & (values < _OPEN_BEAM * peak) & (predicted > values)
    return torch.where(shaded & (weights == 0), 1.0, weights)


def pixel_trust(scores: Tensor) -> Tensor:
    """For residuals over their noise. Spikes and edges sharper than a pixel must not steer."""
    sizes = scores.abs()
    return 1 / ((sizes / _OUTLIER).clamp(min=1) * (sizes / _GROSS).clamp(min=1))
