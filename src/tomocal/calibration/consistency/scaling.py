"""Parameter groups for L-BFGS, scaled so that the objective curves about equally in each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tomocal.calibration.consistency.coordinates import Coordinates
from tomocal.representations import Representation, Samples
from tomocal.representations.separable import Separable

_Map = Callable[[Tensor], Tensor]
# Weights and networks can mimic the core, so their full steps would overshoot beside it.
_GAIN_BESIDE_CORE = 0.3


def scaled_groups(
    representation: Representation,
    coordinates: Coordinates,
    samples: Samples,
    assumed: Sequence[Tensor],
    weight: float,
) -> list[dict[str, Any]]:
    """Groups for `GuardedLbfgs`, from the curvature of fitting + `weight`·consistency."""
    groups = []

    def add(parameters: list[nn.Parameter], shape: _Map, gain: float) -> None:
        if parameters:
            curvature = (1 + weight) * _curvature(representation, parameters, shape, assumed)
            size = gain * curvature**-0.5 if curvature > 0 else gain
            groups.append({"params": parameters, "scale": lambda step: size * shape(step)})

    learnt = [parameter for parameter in representation.parameters() if parameter.requires_grad]
    if isinstance(representation, Separable):
        add([representation.core], representation.preconditioner(assumed), 1.0)
        add([p for p in learnt if p is not representation.core], torch.clone, _GAIN_BESIDE_CORE)
    else:
        add(learnt, torch.clone, 1.0)

    if (angles := coordinates.angle_changes_deg) is not None:
        curvatures = _coordinate_curvatures(representation, samples, 0)
        scale = curvatures.rsqrt()
        groups.append({"params": [angles], "scale": partial(torch.mul, scale)})
    if (detector := coordinates.detector_changes_px) is not None:
        curvatures = _coordinate_curvatures(representation, samples, len(samples.axes) - 1)
        scale = (curvatures @ coordinates.detector_modes.square()).rsqrt()
        groups.append({"params": [detector], "scale": partial(torch.mul, scale)})
    return groups


def _curvature(
    representation: Representation,
    parameters: list[nn.Parameter],
    shape: _Map,
    nodes: Sequence[Tensor],
) -> float:
    """The mean squared error's curvature along a random direction that leans to the stiff ones."""
    with torch.enable_grad():
        values = representation(nodes)
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(values.shape, generator=generator, device="cpu").to(values)
        gradients = torch.autograd.grad(values, parameters, noise, materialize_grads=True)
    with torch.no_grad():
        direction = [shape(gradient) for gradient in gradients]
        length = sum(float(part.square().sum()) for part in direction)
        if not length > 0:
            return 0.0
        # This step changes the values by about 1e-3: well above rounding, and still linear.
        step = 1e-3 * values.numel() / length
        before = [parameter.clone() for parameter in parameters]
        for parameter, part in zip(parameters, direction, strict=True):
            parameter.add_(shape(part), alpha=step)
        change = float((representation(nodes) - values).square().mean())
        for parameter, value in zip(parameters, before, strict=True):
            parameter.copy_(value)
    return 2 * change / (step**2 * length)


@torch.no_grad()
def _coordinate_curvatures(representation: Representation, samples: Samples, axis: int) -> Tensor:
    """The fitting loss's curvature in each node of an axis, evened out so that none is near 0."""
    step = samples.axes[axis].spacing
    ahead, behind = samples.nodes, samples.nodes
    ahead[axis], behind[axis] = ahead[axis] + step / 2, behind[axis] - step / 2
    slopes = (representation(ahead) - representation(behind)) / step
    squares = slopes.double().square().movedim(axis + 1, 0).flatten(1).mean(1)
    # A round object has no slope in angle, and must not be given huge steps for that.
    floor = (0.1 / (len(squares) * step)) ** 2
    return (squares + squares.mean() + floor) / len(squares)
