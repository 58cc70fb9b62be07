"""The measurement coordinates ν as learnable weights."""

import numpy as np
import torch
from torch import Tensor, nn

from tomocal.representations import Samples


class Coordinates(nn.Module):
    """ν: the samples' nodes, plus a learnt correction on the axes that move."""

    detector_modes: Tensor

    def __init__(self, samples: Samples, detector_degree: int | None) -> None:
        super().__init__()
        angles, *_, columns = samples.axes
        self.count = len(samples.axes)
        for index, nodes in enumerate(samples.nodes):
            self.register_buffer(f"start_{index}", nodes)
        modes: np.ndarray = np.eye(len(columns.nodes)) if columns.moves else np.zeros((0, 0))
        if columns.moves and detector_degree is not None:
            places = np.linspace(-1, 1, len(columns.nodes))
            modes = np.polynomial.legendre.legvander(places, min(detector_degree, len(places) - 1))
        self.register_buffer("detector_modes", columns.nodes.new_tensor(modes), persistent=False)
        self.angle_changes_deg = _zeros(len(angles.nodes), angles.nodes) if angles.moves else None
        self.detector_changes_px = _zeros(modes.shape[1], columns.nodes) if columns.moves else None

    def forward(self) -> list[Tensor]:
        nodes = [self.get_buffer(f"start_{index}") for index in range(self.count)]
        if self.angle_changes_deg is not None:
            nodes[0] = nodes[0] + self.angle_changes_deg
        if self.detector_changes_px is not None:
            nodes[-1] = nodes[-1] + self.detector_modes @ self.detector_changes_px
        return nodes


def _zeros(length: int, like: Tensor) -> nn.Parameter:
    return nn.Parameter(like.new_zeros(length))


class FreeNodes(nn.Module):
    """ν on axes of any meaning: each node of an axis that moves does so by itself."""

    def __init__(self, samples: Samples) -> None:
        super().__init__()
        self.changes = nn.ParameterList(
            nn.Parameter(torch.zeros_like(axis.nodes), axis.moves) for axis in samples.axes
        )
        for index, nodes in enumerate(samples.nodes):
            self.register_buffer(f"start_{index}", nodes)

    def forward(self) -> list[Tensor]:
        return [self.get_buffer(f"start_{i}") + change for i, change in enumerate(self.changes)]
