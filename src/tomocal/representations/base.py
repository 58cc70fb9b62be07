"""What a measurement representation is given, and what it must offer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor, nn

from tomocal.errors import InputError


@dataclass(frozen=True, eq=False)
class Axis:
    """One measurement coordinate, such as the view angle in degrees or the detector in pixels.

    `nodes` (float64) are the coordinates at which the measurements are believed to lie, in the
    data's order, which need not be sorted. `spacing` is the typical step between distinct nodes.
    The measurements repeat after `period`, if there is one. `moves` says that the fit will
    change the nodes.
    """

    nodes: Tensor
    spacing: float = 1.0
    period: float | None = None
    moves: bool = False

    @property
    def low(self) -> float:
        return float(self.nodes.min())

    @property
    def high(self) -> float:
        return float(self.nodes.max())

    @property
    def margin(self) -> float:
        """How far beyond its outer nodes the axis may be evaluated."""
        return self.spacing + (0.1 * (self.high - self.low) if self.moves else 0.0)


def are_scattered(coordinates: Sequence[Tensor]) -> bool:
    return any(nodes.ndim > 1 for nodes in coordinates)


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    """That of one scan's values."""
    if not are_scattered([axis.nodes for axis in axes]):
        return tuple(len(axis.nodes) for axis in axes)
    try:
        return tuple(torch.broadcast_shapes(*(axis.nodes.shape for axis in axes)))
    except RuntimeError as error:
        raise InputError(f"The axes' scattered nodes do not fit each other: {error}") from error


@dataclass(frozen=True, eq=False)
class Samples:
    """Measurements on a product grid: `values` is (scan, *one length for each axis).

    If any axis's nodes have more than one dimension, they are scattered instead: the nodes of all
    axes broadcast to one scan's shape, and give each value its own place.

    `mirrored` is the Radon transform's wrap-around, r(θ + period/2, …, t) = r(θ, …, −t), with θ
    on the first axis and t on the last.
    """

    values: Tensor
    axes: tuple[Axis, ...]
    mirrored: bool = False

    def __post_init__(self) -> None:
        lengths, scattered = shape_of(self.axes), are_scattered(self.nodes)
        if tuple(self.values.shape[1:]) != lengths:
            raise InputError(
                f"Values of shape {tuple(self.values.shape)} do not fit axes of lengths "
                f"{lengths}; they need one leading axis for the scans."
            )
        if self.mirrored and (len(self.axes) < 2 or self.axes[0].period is None or scattered):
            raise InputError("Mirrored samples need a grid of a periodic axis and a detector axis.")

    @property
    def nodes(self) -> list[Tensor]:
        return [axis.nodes for axis in self.axes]

    @property
    def domains(self) -> tuple[Axis, ...]:
        """The axes that a basis must cover: with mirroring, the last one and its reflection."""
        *leading, last = self.axes
        if self.mirrored:
            last = replace(last, nodes=torch.cat([last.nodes, -last.nodes]))
        return (*leading, last)


class Representation(Protocol):
    """R_φ: a `torch.nn.Module` that is built from `Samples` and interpolates them."""

    def __call__(self, coordinates: Sequence[Tensor]) -> Tensor:
        """Values (scan, *lengths) on the product grid of one float64 vector for each axis.

        They must be differentiable in the coordinates and in the module's parameters. A fit with
        scattered coordinates passes those instead, and wants (scan, *their broadcast shape).
        """
        ...

    def parameters(self) -> Iterator[nn.Parameter]: ...


RepresentationFactory = Callable[[Samples], Representation]
