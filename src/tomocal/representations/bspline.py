"""B-spline basis functions of one coordinate."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from tomocal.representations.base import Axis


class BSplineBasis(nn.Module):
    """Maps n coordinates to the (n, size) matrix of basis functions, differentiably.

    With `periodic`, evenly spaced knots close into a ring on which function 0 is centred at the
    first knot of the domain (half a step later for an even degree). Otherwise the functions are
    constant beyond the domain.
    """

    breaks: Tensor
    pieces: Tensor
    columns: Tensor
    centres: Tensor

    def __init__(self, knots: NDArray[np.float64], degree: int, periodic: bool = False) -> None:
        super().__init__()
        self.degree, self.periodic = degree, periodic
        spans = len(knots) - 2 * degree - 1
        self.size = spans if periodic else spans + degree
        first = degree // 2 if periodic else 0
        columns = (np.arange(spans)[:, None] + np.arange(degree + 1) - first) % self.size
        supports = np.lib.stride_tricks.sliding_window_view(knots, degree + 2)
        centres = (supports[:, 1:-1] if degree else supports).mean(axis=1)
        for name, array in {
            "breaks": knots[degree : degree + spans + 1],
            "pieces": _polynomial_pieces(knots, degree),
            "columns": columns,
            "centres": centres[first : first + self.size],
        }.items():
            self.register_buffer(name, torch.from_numpy(array.copy()), persistent=False)

    @classmethod
    def ring(cls, axis: Axis, degree: int, size: int) -> "BSplineBasis":
        """`size` functions around the axis's period, the first centred on its lowest node."""
        assert axis.period is not None
        steps = np.arange(-degree, size + degree + 1) - (degree + 1) % 2 / 2
        return cls(axis.low + steps * axis.period / size, degree, periodic=True)

    @classmethod
    def uniform(cls, axis: Axis, degree: int, spacing: float) -> "BSplineBasis":
        """Functions `spacing` apart that cover the axis and its margin."""
        inner = round((axis.high - axis.low) / spacing)
        spans = inner + 2 * math.ceil(axis.margin / spacing) + (degree + 1) % 2
        steps = np.arange(-degree, spans + degree + 1) - spans / 2
        return cls((axis.low + axis.high) / 2 + steps * spacing, degree)

    @classmethod
    def clamped(cls, axis: Axis, degree: int, size: int) -> "BSplineBasis":
        """`size` functions on the cells of the axis's nodes, with repeated end knots."""
        ends = axis.low - axis.spacing / 2, axis.high + axis.spacing / 2
        breaks = np.linspace(*ends, max(size - degree, 1) + 1)
        return cls(np.pad(breaks, degree, mode="edge"), degree)

    def forward(self, coordinates: Tensor) -> Tensor:
        columns, values = self.live(coordinates)
        return values.new_zeros(len(coordinates), self.size).scatter_add(1, columns, values)

    def live(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """(n, degree + 1): which functions are not zero at each coordinate, and their values."""
        low, high = self.breaks[0], self.breaks[-1]
        if self.periodic:
            coordinates = low + torch.remainder(coordinates - low, high - low)
        else:
            coordinates = coordinates.clamp(low, high)
        span = torch.searchsorted(self.breaks[1:-1], coordinates.detach(), right=True)
        left, right = self.breaks[span], self.breaks[span + 1]
        local = (coordinates - (left + right) / 2) / (right - left)
        powers = local[:, None, None] ** torch.arange(self.degree + 1, device=local.device)
        return self.columns[span], (self.pieces[span] * powers).sum(-1)

    def roughness(self) -> Tensor:
        """Q such that cᵀQc sums the squared steps between neighbouring control values."""
        identity = torch.eye(self.size, dtype=self.breaks.dtype, device=self.breaks.device)
        steps = identity - identity.roll(1, dims=0)
        steps = steps if self.periodic else steps[1:]
        return steps.T @ steps

    def squared_frequencies(self) -> Tensor:
        return self.roughness() / math.pi**2


def _polynomial_pieces(knots: NDArray[np.float64], degree: int) -> NDArray[np.float64]:
    """(span, function, power): each span's live functions, as polynomials on [−½, ½].

    Running the Cox–de Boor recursion once, on coefficients, leaves one product per evaluation.
    """
    span = np.arange(degree, len(knots) - degree - 1)
    middle = ((knots[span] + knots[span + 1]) / 2)[:, None, None]
    width = (knots[span + 1] - knots[span])[:, None, None]
    pieces = np.zeros((len(span), 1, degree + 1))
    pieces[..., 0] = 1
    for order in range(1, degree + 1):
        function = span[:, None, None] + np.arange(1 - order, 1)[:, None]
        start, end = knots[function], knots[function + order]
        rising = ((middle - start) * pieces + width * np.roll(pieces, 1, axis=-1)) / (end - start)
        nothing = np.zeros_like(pieces[:, :1])
        pieces = np.hstack([nothing, rising]) + np.hstack([pieces - rising, nothing])
    return pieces
