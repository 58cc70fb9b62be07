"""Float32 CPU tensors in and out of the compiled kernels; the twin of `operators.portable`."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.operators.cpu import slice_kernels, smear_kernels, stack_kernels
from tomocal.operators.cpu.simd import WIDTH
from tomocal.operators.cpu.threads import match_torch
from tomocal.operators.rays import LINE_PADDING, Rays

# From this many slices on, filling 16 lanes beats going one by one.
_FEWEST_STACKED = 5


def ray_sums(rays: Rays, images: Tensor, derivatives: bool) -> Tensor:
    """(1 or 3, slice, view, column): Σ samples, then its derivatives in start and slope."""
    walk = (rays.start, rays.slope, rays.walks, match_torch())
    planes = 3 if derivatives else 1
    sums = images.new_zeros(len(images), planes, *rays.start.shape)
    for group, target in zip(images.detach().split(WIDTH), sums.split(WIDTH), strict=True):
        if derivatives or len(group) < _FEWEST_STACKED:
            for image, out in zip(group.contiguous().numpy(), target.numpy(), strict=True):
                slice_kernels.walk(slice_kernels.padded_lines(image), *walk, out)
            continue
        lines = group.new_zeros(rays.size, rays.size + LINE_PADDING, WIDTH)
        stacked = group.new_zeros(*rays.start.shape, WIDTH)
        pixels = group.permute(1, 2, 0).contiguous()
        for by_column in (0, 1):
            lines[:, 1:-2, : len(group)] = pixels.transpose(0, 1) if by_column else pixels
            stack_kernels.walk(lines.numpy(), by_column, *walk, stacked.numpy())
        target.flatten(1).copy_(stacked.flatten(0, 1).T[: len(group)])
    return sums.transpose(0, 1)[..., : rays.columns]


def spread(rays: Rays, values: Tensor) -> Tensor:
    """The transpose of the first plane of `ray_sums`."""
    walk = (rays.start, rays.slope, rays.walks, match_torch())
    padded = pad(values.detach(), (0, rays.start.shape[1] - rays.columns)).contiguous()
    images = values.new_zeros(len(values), rays.size, rays.size)
    for group, target in zip(padded.split(WIDTH), images.split(WIDTH), strict=True):
        if len(group) < _FEWEST_STACKED:
            for sinogram, out in zip(group.numpy(), target.numpy(), strict=True):
                slice_kernels.spread(sinogram, *walk, out)
            continue
        stacked = pad(group.flatten(1).T, (0, WIDTH - len(group))).contiguous()
        lines = group.new_zeros(2, rays.size, rays.size + LINE_PADDING, WIDTH)
        for by_column in (0, 1):
            stack_kernels.spread(stacked.numpy(), by_column, *walk, lines[by_column].numpy())
        pixels = lines[0, :, 1:-2] + lines[1, :, 1:-2].transpose(0, 1)
        target.flatten(1).copy_(pixels.reshape(-1, WIDTH).T[: len(group)])
    return images


def smear(maps: NDArray[np.float64], size: int, sinograms: Tensor) -> Tensor:
    """Pixel-driven backprojection; see `smear_kernels` for `maps`."""
    match_torch()
    ramp = np.arange(size + -size % WIDTH, dtype=np.float32)
    images = sinograms.new_zeros(len(sinograms), size, len(ramp))
    for sinogram, image in zip(sinograms.detach(), images.numpy(), strict=True):
        views = pad(sinogram, (1, 2)).contiguous().numpy()
        smear_kernels.smear(views, maps, bool(maps[:, 4:].any()), ramp, image)
    return images[..., :size].contiguous()


def collect(maps: NDArray[np.float64], columns: int, images: Tensor) -> Tensor:
    """The transpose of `smear`."""
    match_torch()
    padded = pad(images.detach(), (0, -images.shape[-1] % WIDTH)).contiguous()
    ramp = np.arange(padded.shape[-1], dtype=np.float32)
    pairs = images.new_zeros(len(images), len(maps), columns + LINE_PADDING, 2)
    for image, out in zip(padded.numpy(), pairs.numpy(), strict=True):
        smear_kernels.collect(image, maps, bool(maps[:, 4:].any()), ramp, out)
    return torch.add(pairs[..., 1:-2, 0], pairs[..., :-3, 1])
