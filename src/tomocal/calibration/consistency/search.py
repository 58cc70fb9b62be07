"""Freeing views that are caught in a local minimum of the fitting loss."""

import torch
from torch import Tensor

from tomocal.calibration.likeness import squared_distances
from tomocal.representations import Representation, Samples

_REACH_DEG = 25.0
_REQUIRED_GAIN = 0.8


@torch.no_grad()
def angle_jumps(representation: Representation, samples: Samples, current: list[Tensor]) -> Tensor:
    """For each view, the turn to an angle at which R matches it clearly better, or 0.

    A view's angle enters only its own term of the fitting loss, so all views can be tried against
    one fine grid of angles. Gradients alone cannot carry a view past a mirror symmetry of the
    object: to a square, 190° looks like 170°.
    """
    axis, (angles, *detector) = samples.axes[0], current
    beyond = axis.margin if axis.period is None else _REACH_DEG
    grid = torch.arange(
        axis.low - beyond,
        axis.high + beyond,
        axis.spacing / 2,
        dtype=angles.dtype,
        device=angles.device,
    )
    measured = _by_view(samples.values)
    misfit = (measured - _by_view(representation(current))).norm(dim=1)
    candidates = _by_view(representation([grid, *detector]))
    distances = squared_distances(measured, candidates).sqrt()
    distances[(grid - axis.nodes[:, None]).abs() > _REACH_DEG] = torch.inf
    lowest, best = distances.min(dim=1)
    jumps = grid[best] - angles
    return jumps * ((lowest**2 < _REQUIRED_GAIN * misfit**2) & (jumps.abs() > axis.spacing / 2))


def _by_view(values: Tensor) -> Tensor:
    return values.transpose(0, 1).flatten(1)
