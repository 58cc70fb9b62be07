"""A collection of image files as a torch Dataset."""

from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset

from tomocal.datasets.transforms import flip_and_turn, resize
from tomocal.errors import InputError

SPLITS = ("train", "validation", "test")


class ImageSource(Protocol):
    """Images (row, column) or volumes (slice, row, column), read on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> NDArray[np.float32]: ...

    def name(self, index: int) -> str: ...


class ResizedImages(Dataset[Tensor]):
    """The first `limit` images of `source`, resized to `size` along every axis."""

    def __init__(
        self, source: ImageSource, size: int, limit: int | None = None, augment: bool = False
    ) -> None:
        self.augment = augment
        self.source = source
        self.size = size
        self.length = len(source) if limit is None else min(limit, len(source))

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Tensor:
        if not 0 <= index < self.length:
            raise IndexError(index)
        image = self.source[index]
        if not np.isfinite(image).all():
            raise InputError(f"{self.name(index)} holds NaN or infinity. Repair or remove it.")
        resized = resize(torch.from_numpy(np.ascontiguousarray(image)), (self.size,) * image.ndim)
        return flip_and_turn(resized) if self.augment else resized

    def name(self, index: int) -> str:
        return self.source.name(index)
