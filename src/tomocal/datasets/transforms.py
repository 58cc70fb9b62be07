"""Resizing, masking and augmenting images and volumes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional


def resize(images: Tensor, shape: Sequence[int]) -> Tensor:
    """Antialiased linear resampling of the last two or three axes to `shape`."""
    if len(shape) == 3:
        slices = resize(images, shape[1:]).transpose(-3, -2)
        return resize(slices, (shape[0], shape[2])).transpose(-3, -2).contiguous()
    if tuple(images.shape[-2:]) == tuple(shape):
        return images
    planes = images.reshape(-1, 1, *images.shape[-2:])
    resized = functional.interpolate(planes, tuple(shape), mode="bilinear", antialias=True)
    return resized.reshape(*images.shape[:-2], *shape)


def mask_to_disc(images: Tensor) -> Tensor:
    """Zero outside the inscribed disc, so that no square edge gives the view angles away."""
    size = images.shape[-1]
    offsets = torch.arange(size, device=images.device) - (size - 1) / 2
    radius = torch.hypot(offsets[:, None], offsets)
    return images * (size / 2 - radius).clamp(0, 1)


def flip_and_turn(image: Tensor) -> Tensor:
    """The paper's augmentation: random flips and quarter turns in the plane of the slices."""
    draws = torch.randint(4, (3,), device="cpu").tolist()
    flip_rows, flip_columns, turns = draws[0] % 2, draws[1] % 2, draws[2]
    axes = [axis for axis, flip in ((-2, flip_rows), (-1, flip_columns)) if flip]
    return image.flip(axes).rot90(turns, (-2, -1)).contiguous()
