"""An order of the training images that a resumed run can take up at any batch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from tomocal.datasets.images import ResizedImages

Draw = tuple[int, int]
"""An image's index, and the seed of its flips."""


@dataclass(frozen=True)
class Start:
    """Where a run begins: in `epoch`, of which each process has had `batches` already."""

    seed: int
    epoch: int = 0
    batches: int = 0


class SeededImages(Dataset[Tensor]):
    """Flips that do not depend on which worker makes them, or on what it read before."""

    def __init__(self, images: ResizedImages) -> None:
        self.images = images

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, draw: Draw) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(draw[1])
            return self.images[draw[0]]


class ResumableOrder(DistributedSampler[Draw]):
    """One process's share of each epoch. Its length stays a whole epoch's, as Lightning needs."""

    def __init__(
        self, images: SeededImages, start: Start, batch_size: int, processes: int, rank: int
    ) -> None:
        super().__init__(images, processes, rank)
        self._count, self._start, self._batch_size = len(images), start, batch_size
        # Workers read ahead before Lightning has restored its own count.
        self.set_epoch(start.epoch)

    def __iter__(self) -> Iterator[Draw]:
        generator = np.random.default_rng([self._start.seed, self.epoch])
        indices = np.resize(generator.permutation(self._count), self.total_size)
        draws = np.stack([indices, generator.integers(1 << 32, size=len(indices))], axis=1)
        done = self._start.batches * self._batch_size * (self.epoch == self._start.epoch)
        return iter(draws[self.rank :: self.num_replicas][done:].tolist())
