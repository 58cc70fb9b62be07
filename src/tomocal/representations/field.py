"""The paper's neural field: Fourier features into a deep fully connected network."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from tomocal.geometry import checks
from tomocal.representations.base import Samples, are_scattered

# Larger grids are evaluated in parts whose activations are recomputed for the backward pass.
_POINTS_IN_MEMORY = 2**15


class _Linear(nn.Linear):
    """On a CPU through oneDNN, which uses AVX-512 also where torch's BLAS does not."""

    def forward(self, x: Tensor) -> Tensor:
        plain = x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        if plain and torch.backends.mkldnn.is_available():
            return super().forward(x.to_mkldnn()).to_dense()
        return super().forward(x)


class NeuralField(nn.Module):
    """r(ω) = MLP(sin(kπx/2), cos(kπx/2) for k = 1…`frequencies`), with one output for each scan.

    Each of the `blocks` has two ReLU layers of `width` and is fed the features again. The inputs
    x are the detector coordinates scaled to [−1, 1], and cos θ for a sinogram of up to half a
    turn. Otherwise θ enters in radians from the middle view, shrunk if it would pass ±π/2.
    """

    def __init__(
        self, samples: Samples, width: int = 256, blocks: int = 7, frequencies: int = 10
    ) -> None:
        super().__init__()
        width, blocks = checks.count("width", width), checks.count("blocks", blocks)
        self.frequencies = checks.count("frequencies", frequencies)
        self.middles = [(axis.low + axis.high) / 2 for axis in samples.axes]
        self.half_spans = [max(axis.high - axis.low, axis.spacing) / 2 for axis in samples.axes]
        self.uses_cosine = len(samples.axes) == 2 and self.half_spans[0] <= 90
        features = 2 * frequencies * len(samples.axes)

        def linear(inputs: int, outputs: int) -> nn.Linear:
            # Drawn on the CPU, so that a seed gives the same weights on every device.
            return _Linear(inputs, outputs, device="cpu")

        def layers(*sizes: int) -> list[nn.Module]:
            return [part for pair in pairwise(sizes) for part in (linear(*pair), nn.ReLU())]

        self.blocks = nn.ModuleList(
            nn.Sequential(*layers(features + (width if block else 0), width, width))
            for block in range(blocks)
        )
        narrow = max(width // 2, 1)
        self.head = nn.Sequential(
            *layers(width, width, narrow), linear(narrow, len(samples.values))
        )
        self.to(samples.values)

    def forward(self, coordinates: Sequence[Tensor]) -> Tensor:
        if not are_scattered(coordinates):
            last = len(coordinates) - 1
            coordinates = [x.view(-1, *[1] * (last - axis)) for axis, x in enumerate(coordinates)]
        shape = torch.broadcast_shapes(*(nodes.shape for nodes in coordinates))
        per_axis = [
            self._features(axis, nodes.flatten()).view(*nodes.shape, -1).expand(*shape, -1)
            for axis, nodes in enumerate(coordinates)
        ]
        features = torch.cat(per_axis, dim=-1).flatten(end_dim=-2)
        if len(features) <= _POINTS_IN_MEMORY:
            values = self._network(features)
        else:
            parts = features.split(_POINTS_IN_MEMORY)
            values = torch.cat([checkpoint(self._network, p, use_reentrant=False) for p in parts])
        return values.T.reshape(-1, *shape)

    def _features(self, axis: int, nodes: Tensor) -> Tensor:
        x = nodes - self.middles[axis]
        if axis > 0:
            x = x / self.half_spans[axis]
        elif self.uses_cosine:
            x = torch.cos(torch.deg2rad(x + 90))
        else:
            x = torch.deg2rad(x) / max(1.0, self.half_spans[0] / 90)
        harmonics = torch.arange(1, self.frequencies + 1, device=x.device)
        phases = x[:, None] * harmonics * (math.pi / 2)
        return torch.cat([phases.sin(), phases.cos()], dim=1).to(next(self.parameters()).dtype)

    def _network(self, features: Tensor) -> Tensor:
        first, *others = self.blocks
        hidden = first(features)
        for block in others:
            hidden = block(torch.cat([hidden, features], dim=1))
        values: Tensor = self.head(hidden)
        return values
