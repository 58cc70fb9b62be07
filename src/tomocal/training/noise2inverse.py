"""Noise2Inverse (Hendriksen, Pelt and Batenburg 2020) as a LightningModule."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional

from tomocal.reconstructors.denoiser import Denoiser
from tomocal.training.recipe import Recipe

_RECIPE, _PATCH = Recipe(batch_size=8, learning_rate=3e-3), 32
# Air needs few examples. Beside the object's mean it has this weight.
_AIR, _CELL = 0.25, 8


class Noise2InverseModule(LightningModule):
    """Teaches `denoiser` to find, from the image of some views, what the other views add to it.

    Their noise is independent, so only the object can be learnt. Each example is a pair for the
    denoiser, the (slice, y, x) target, and the slices to learn from.
    """

    def __init__(
        self, denoiser: Denoiser, examples: Sequence[tuple[Tensor, Tensor, slice]], steps: int
    ) -> None:
        super().__init__()
        self.denoiser, self.steps = denoiser, steps
        self._examples = [
            (denoiser.stacks(pair)[kept], target[kept], _chances(pair[0, kept]))
            for pair, target, kept in examples
        ]

    def train_dataloader(self) -> range:
        return range(self.steps)

    def training_step(self, step: int, batch_index: int) -> Tensor:
        rng = np.random.default_rng(step)
        patches = [self._patch(rng) for _ in range(_RECIPE.batch_size)]
        stacks, targets = (torch.stack(same) for same in zip(*patches, strict=True))
        flips = [axis for axis in (-3, -2, -1) if rng.random() < 0.5]
        stacks, targets = stacks.flip(flips), targets[:, None].flip(flips)[:, 0]
        if rng.random() < 0.5:
            stacks, targets = stacks.mT, targets.mT
        return functional.mse_loss(self.denoiser(stacks), targets) / self.denoiser.noise**2

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), _RECIPE.learning_rate, fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: _RECIPE.rate_factor(step, self.steps)
        )
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def _patch(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        stacks, targets, chances = self._examples[rng.integers(len(self._examples))]
        size, side = targets.shape[-1], min(_PATCH, targets.shape[-1])
        cell = np.unravel_index(np.searchsorted(chances.ravel(), rng.random()), chances.shape)
        middle = _CELL * np.array(cell[1:]) + rng.integers(_CELL, size=2)
        y, x = (slice(at, at + side) for at in (middle - side // 2).clip(0, size - side))
        return stacks[cell[0], ..., y, x], targets[cell[0], y, x]


def _chances(image: Tensor) -> np.ndarray:
    """That of each cell of the image being drawn, summed up to 1."""
    mass = functional.avg_pool2d(image.abs(), _CELL, ceil_mode=True).double().cpu().numpy()
    sums = np.cumsum(np.minimum(mass / (mass.mean() or 1.0), 1 / _AIR) + _AIR)
    return (sums / sums[-1]).reshape(mass.shape)
