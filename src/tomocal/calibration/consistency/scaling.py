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
_PROBES = 8


def scaled_groups(
    representation: Representation,
    coordinates: nn.Module,
    samples: Samples,
    assumed: Sequence[Tensor],
    weight: float,
    emphasis: Tensor | float = 1.0,
) -> list[dict[str, Any]]:
    """Groups for `GuardedLbfgs`, from the curvature of fitting + `weight`·consistency.

    Both terms multiply their residuals by `emphasis`.
    """
    groups = []

    def add(parameters: list[nn.Parameter], shape: _Map, gain: float) -> None:
        if parameters:
            curvature = (1 + weight) * _curvature(
                lambda: emphasis * representation(assumed), parameters, shape
            )
            size = gain * curvature**-0.5 if curvature > 0 else gain
            groups.append({"params": parameters, "scale": lambda step: size * shape(step)})

    learnt = [parameter for parameter in representation.parameters() if parameter.requires_grad]
    if isinstance(representation, Separable):
        add([representation.core], representation.preconditioner(assumed), 1.0)
        add([p for p in learnt if p is not representation.core], torch.clone, _GAIN_BESIDE_CORE)
    else:
        add(learnt, torch.clone, 1.0)

    if not isinstance(coordinates, Coordinates):
        moving = [parameter for parameter in coordinates.parameters() if parameter.requires_grad]
        return groups + _by_slopes(lambda: emphasis * representation(coordinates()), moving)
    if (angles := coordinates.angle_changes_deg) is not None:
        curvatures = _coordinate_curvatures(representation, samples, 0)
        scale = curvatures.rsqrt()
        groups.append({"params": [angles], "scale": partial(torch.mul, scale)})
    if (detector := coordinates.detector_changes_px) is not None:
        curvatures = _coordinate_curvatures(representation, samples, len(samples.axes) - 1)
        scale = (curvatures @ coordinates.detector_modes.square()).rsqrt()
        groups.append({"params": [detector], "scale": partial(torch.mul, scale)})
    return groups


@torch.enable_grad()
def _by_slopes(model: Callable[[], Tensor], parameters: list[nn.Parameter]) -> list[dict[str, Any]]:
    """For parameters in any unit. A gradient along noise has the slope's square as its variance."""
    if not parameters:
        return []
    values, generator = model(), torch.Generator().manual_seed(0)
    squares = [torch.zeros_like(parameter) for parameter in parameters]
    for _ in range(_PROBES):
        noise = torch.randn(values.shape, generator=generator, device="cpu").to(values)
        slopes = torch.autograd.grad(values, parameters, noise, True, materialize_grads=True)
        squares = [total + slope.square() for total, slope in zip(squares, slopes, strict=True)]
    curvatures = [(one + one.mean()) / (_PROBES * values.numel()) for one in squares]
    return [
        {"params": [parameter], "scale": partial(torch.mul, one.rsqrt().nan_to_num(posinf=0.0))}
        for parameter, one in zip(parameters, curvatures, strict=True)
    ]


def _curvature(model: Callable[[], Tensor], parameters: list[nn.Parameter], shape: _Map) -> float:
    """The mean squared error's curvature along a random direction that leans to the stiff ones."""
    with torch.enable_grad():
        values = model()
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
        change = float((model() - values).square().mean())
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
