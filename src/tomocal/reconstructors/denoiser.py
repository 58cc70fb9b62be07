"""The small network that Noise2Inverse trains on one scan."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from tomocal.reconstructors.regularised.primal_dual import PrimalDual, Problem

_REACH = 2
_FEATURES, _DILATIONS = 24, (1, 2, 1)
# These bring the slices' differences and the output near a size of 1.
_DIFFERENCE_GAIN, _OUTPUT_GAIN = 2.0, 0.3
_PIXELS_AT_ONCE = 2**17


def residual_image(problem: Problem, solver: PrimalDual, views: NDArray[np.bool_]) -> Tensor:
    """The FBP of what the solver's image leaves of these `views`, in that image's unit."""
    residual = (problem.values - solver.predicted()) * problem.weights / problem.noise
    return problem.first_image(residual, views)


class Denoiser(nn.Module):
    """What a regularised slice lacks, from it and its `residual_image`, and from their neighbours.

    Starting from total variation leaves little to learn, so seconds of training suffice.
    `examples` are (2, slice, y, x) pairs of the two, and set the units.
    """

    def __init__(self, examples: list[Tensor]) -> None:
        super().__init__()
        self.reach = min(_REACH, min(pair.shape[1] for pair in examples) - 1)
        images, residuals = torch.cat([pair.flatten(1) for pair in examples], dim=1)
        self.mean, self.contrast = float(images.mean()), float(images.std()) or 1.0
        self.noise = float(residuals.std()) or 1.0
        self.first = nn.Conv2d(2 * (2 * self.reach + 1), _FEATURES, 3, padding=1)
        self.middle = nn.ModuleList(
            nn.Conv2d(_FEATURES, _FEATURES, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.last = nn.Conv2d(_FEATURES, 1, 3, padding=1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)  # Training starts from the regularised image.

    def forward(self, stacks: Tensor) -> Tensor:
        """(batch, 2, neighbour, y, x) → (batch, y, x)."""
        images, residuals = stacks.unbind(1)
        own = images[:, self.reach]
        levels = (images - own[:, None]) * (_DIFFERENCE_GAIN / self.noise)
        levels[:, self.reach] = (own - self.mean) / self.contrast
        x = torch.cat([levels, residuals / self.noise], dim=1)
        x = self.first(x.contiguous(memory_format=torch.channels_last))
        for layer in self.middle:
            x = x + layer(functional.silu(x))
        return self.last(functional.silu(x))[:, 0] * (_OUTPUT_GAIN * self.noise)

    def stacks(self, pair: Tensor) -> Tensor:
        """(2, slice, y, x) → each slice with its neighbours, which are mirrored at the ends."""
        padded = pair[:, np.pad(np.arange(pair.shape[1]), self.reach, "reflect").tolist()]
        return padded.unfold(1, 2 * self.reach + 1, 1).permute(1, 0, 4, 2, 3)

    @torch.no_grad()
    def correction(self, pair: Tensor) -> Tensor:
        count = max(1, _PIXELS_AT_ONCE // pair[0, 0].numel())
        self.to(pair.device)
        return torch.cat([self(some) for some in self.stacks(pair).split(count)])
