"""A neural field with one small network for each axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tomocal.geometry import checks
from tomocal.representations.base import Axis, Samples
from tomocal.representations.separable import Separable


class SeparableField(Separable):
    """r(ω) = Σ core[i, j, …]·h¹ᵢ(ω₁)·h²ⱼ(ω₂)⋯, where h = γ + MLP(γ) on Fourier features γ.

    The networks, of one hidden layer of `width`, run once for each coordinate of an axis rather
    than for each point of the grid. The core starts as a least-squares fit, with `smoothing` on its
    slope along the axes that move. For `bandwidth`, see `Separable`.
    """

    def __init__(
        self,
        samples: Samples,
        width: int = 32,
        bandwidth: float | None = None,
        smoothing: float = 0.5,
    ) -> None:
        smoothing = checks.positive("smoothing", smoothing)
        networks = [_AxisNetwork(axis, checks.count("width", width)) for axis in samples.domains]
        penalties = []
        for index, (network, axis) in enumerate(zip(networks, samples.axes, strict=True)):
            # The slope term keeps the field flat across gaps and beyond the outer nodes.
            slope = (smoothing if axis.moves or not index else 1e-3) * network.nyquist_fractions**2
            aliasing = (network.nyquist_fractions / 0.9) ** 8 * axis.moves
            penalties.append(torch.diag(slope + aliasing + 1e-6))
        super().__init__(samples, networks, penalties, bandwidth)
        self.refit(samples.values, samples.nodes)

    def evaluate(self, core: Tensor, coordinates: Sequence[Tensor]) -> Tensor:
        values = super().evaluate(core, coordinates)
        if self.half_period is None:
            return values
        first, *middle, last = coordinates
        return (values + super().evaluate(core, [first + self.half_period, *middle, -last])) / 2


class _AxisNetwork(nn.Module):
    """Harmonics of the axis's period, or of its padded length, up to the Nyquist frequency."""

    frequencies: Tensor
    phases: Tensor
    amplitudes: Tensor

    def __init__(self, axis: Axis, width: int) -> None:
        super().__init__()
        period = axis.period or axis.high - axis.low + 2 * axis.margin + 4 * axis.spacing
        nodes = period / axis.spacing
        index = torch.arange(2 * round(nodes / 2) + 1, dtype=torch.float64, device="cpu")
        harmonic = (index + 1) // 2
        self.nyquist_fractions = 2 * harmonic / nodes
        self.register_buffer("frequencies", 2 * math.pi * harmonic / period, persistent=False)
        self.register_buffer("phases", index % 2 * math.pi / 2, persistent=False)
        self.register_buffer("amplitudes", ((1 + index.sign()) / nodes).sqrt(), persistent=False)
        self.hidden = nn.Linear(len(index), width, device="cpu")
        self.output = nn.Linear(width, len(index), bias=False, device="cpu")
        nn.init.zeros_(self.output.weight)

    def forward(self, coordinates: Tensor) -> Tensor:
        waves = torch.cos(coordinates[:, None] * self.frequencies - self.phases)
        hidden = nn.functional.silu(self.hidden(waves.to(self.hidden.weight.dtype)))
        features: Tensor = (waves + self.output(hidden)) * self.amplitudes
        return features

    def squared_frequencies(self) -> Tensor:
        return torch.diag(self.nyquist_fractions**2)
