"""Non-uniform rational B-splines in any number of dimensions."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.representations.base import Axis, Samples, are_scattered
from tomocal.representations.bspline import BSplineBasis
from tomocal.representations.separable import Separable

_INTERPOLATING = 1e-4
_SMALLEST_WEIGHT = 1e-3


class Spline(Separable):
    """r(ω) = Σ wᵢ·pᵢ·Bᵢ(ω) / Σ wᵢ·Bᵢ(ω), with about one control value p for each measurement.

    Axes that move get `degree` and the others `fixed_degree`. The weights w stay 1 unless
    `learn_weights`. The control values start as a least-squares fit, with `smoothing` on their
    differences along the axes that move; with `smoothing=None` they start as copies of the
    measurements, on clamped knots. A periodic axis is a ring, and for mirrored samples its second
    half is tied to the first, so that the wrap-around holds exactly. For `bandwidth`, see
    `Separable`.
    """

    def __init__(
        self,
        samples: Samples,
        degree: int = 3,
        fixed_degree: int = 1,
        learn_weights: bool = False,
        smoothing: float | None = 0.03,
        bandwidth: float | None = None,
    ) -> None:
        for name, value in (("degree", degree), ("fixed_degree", fixed_degree)):
            if isinstance(value, bool) or not isinstance(value, int) or value < 0:
                raise InputError(f"{name} must be a whole number of at least 0, not {value!r}.")
        strength = _INTERPOLATING if smoothing is None else checks.positive("smoothing", smoothing)
        bases = [
            _basis(axis, degree if axis.moves else fixed_degree, samples, smoothing is None)
            for axis in samples.domains
        ]
        penalties = [
            basis.roughness() * (strength if axis.moves or not index else _INTERPOLATING)
            for index, (basis, axis) in enumerate(zip(bases, samples.axes, strict=True))
        ]
        super().__init__(samples, bases, penalties, bandwidth)
        self.weights: nn.Parameter | None = None
        if smoothing is None and not are_scattered(samples.nodes):
            self.core.data = self._first_half(_copied_measurements(samples, bases)).clone()
        else:
            self.refit(samples.values, samples.nodes)
        if learn_weights:
            self.weights = nn.Parameter(torch.ones_like(self.core))

    def evaluate(self, core: Tensor, coordinates: Sequence[Tensor]) -> Tensor:
        if self.weights is None:
            return super().evaluate(self._whole_ring(core), coordinates)
        weights = self.weights.clamp(min=_SMALLEST_WEIGHT)
        both = self._whole_ring(torch.cat([weights * core, weights]))
        numerator, denominator = super().evaluate(both, coordinates).chunk(2)
        return numerator / denominator

    def refit(self, values: Tensor, coordinates: Sequence[Tensor], final: bool = False) -> None:
        if self.weights is not None:
            nn.init.ones_(self.weights)
        super().refit(values, coordinates, final)
        if not are_scattered(coordinates):
            self.core.data = self._first_half(self.core.data).contiguous()

    def preconditioner(self, coordinates: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        whiten = super().preconditioner(coordinates)
        return lambda core: self._first_half(whiten(self._whole_ring(core)))

    def _at_points(self, core: Tensor, coordinates: Sequence[Tensor]) -> Tensor:
        """Only a few control values reach each point."""
        points = torch.broadcast_tensors(*coordinates)
        places = core.new_zeros(points[0].numel(), 1, dtype=torch.long)
        shares = core.new_ones(places.shape)
        for basis, nodes in zip(cast(Sequence[BSplineBasis], self.bases), points, strict=True):
            columns, values = basis.live(nodes.flatten())
            places = (places[:, :, None] * basis.size + columns[:, None]).flatten(1)
            shares = (shares[:, :, None] * values[:, None].to(core.dtype)).flatten(1)
        near = core.flatten(1).index_select(1, places.flatten()).unflatten(1, places.shape)
        return (near * shares).sum(-1).unflatten(-1, points[0].shape)

    def _whole_ring(self, core: Tensor) -> Tensor:
        return core if self.half_period is None else torch.cat([core, core.flip(-1)], dim=1)

    def _first_half(self, core: Tensor) -> Tensor:
        return core if self.half_period is None else core.chunk(2, dim=1)[0]


def _basis(axis: Axis, degree: int, samples: Samples, clamped: bool) -> BSplineBasis:
    if axis.period is not None:
        copies = 2 if samples.mirrored else 1
        size = copies * max(round(axis.period / copies / axis.spacing), 1)
        return BSplineBasis.ring(axis, degree, size)
    if clamped:
        return BSplineBasis.clamped(axis, degree, round((axis.high - axis.low) / axis.spacing) + 1)
    return BSplineBasis.uniform(axis, degree, axis.spacing)


def _copied_measurements(samples: Samples, bases: Sequence[BSplineBasis]) -> Tensor:
    """For each control point, the measurement that lies nearest its place in the grid."""
    values = samples.values
    for index, (axis, basis) in enumerate(zip(samples.axes, bases, strict=True)):
        nodes = axis.nodes
        if axis.period is None:
            places = torch.linspace(axis.low, axis.high, basis.size, device=nodes.device)
            distance = places[:, None] - nodes
        else:
            if samples.mirrored and index == 0:
                nodes = torch.cat([nodes, nodes + axis.period / 2])
                values = torch.cat([values, values.flip(-1)], dim=1)
            half = axis.period / 2
            distance = (basis.centres[:, None] - nodes + half) % axis.period - half
        values = values.index_select(index + 1, distance.abs().argmin(dim=1))
    return values
