"""Float32 CPU tensors in and out of the compiled kernels; the twin of `operators.portable`."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.operators.cpu import slice_kernels, smear_kernels, stack_kernels
from tomocal.operators.cpu.simd import OVERREAD, WIDTH
from tomocal.operators.cpu.threads import match_torch
from tomocal.operators.rays import LINE_PADDING, Floats, Rays

# From this many slices on, filling 16 lanes beats going one by one.
_FEWEST_STACKED = 8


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
    threads = match_torch()
    images = values.new_zeros(len(values), rays.size, rays.size)
    for group, target in zip(values.detach().split(WIDTH), images.split(WIDTH), strict=True):
        if len(group) >= _FEWEST_STACKED:
            _spread_stack(rays, group, threads, target)
            continue
        for sinogram, image in zip(group.numpy(), target.numpy(), strict=True):
            _spread_slice(rays, sinogram, threads, image)
    return images


def _spread_slice(rays: Rays, sinogram: Floats, threads: int, image: Floats) -> None:
    if rays.regular is None:
        padded = np.zeros_like(rays.start)
        padded[:, : rays.columns] = sinogram
        slice_kernels.spread(padded, rays.start, rays.slope, rays.walks, threads, image)
        return
    padded = np.zeros((len(sinogram), rays.columns + 8 + OVERREAD), np.float32)
    padded[:, 3 : 3 + rays.columns] = sinogram
    ramp = np.arange(rays.size + -rays.size % WIDTH, dtype=np.float32)
    lines = np.zeros((2, rays.size, len(ramp)), np.float32)
    slice_kernels.pull(padded, rays.regular, ramp, lines)
    np.add(lines[0, :, : rays.size], lines[1, :, : rays.size].T, out=image)


def _spread_stack(rays: Rays, sinograms: Tensor, threads: int, images: Tensor) -> None:
    stacked = sinograms.new_zeros(*rays.start.shape, WIDTH)
    stacked[:, : rays.columns, : len(sinograms)] = sinograms.permute(1, 2, 0)
    lines = sinograms.new_zeros(2, rays.size, rays.size + LINE_PADDING, WIDTH)
    walk = (rays.start, rays.slope, rays.walks, threads)
    for by_column in (0, 1):
        stack_kernels.spread(stacked.numpy(), by_column, *walk, lines[by_column].numpy())
    pixels = lines[0, :, 1:-2] + lines[1, :, 1:-2].transpose(0, 1)
    images.flatten(1).copy_(pixels.reshape(-1, WIDTH).T[: len(sinograms)])


def smear(maps: NDArray[np.float64], size: int, sinograms: Tensor) -> Tensor:
    """Pixel-driven backprojection; see `smear_kernels` for `maps`."""
    match_torch()
    ramp = np.arange(size + -size % WIDTH, dtype=np.float32)
    images = sinograms.new_zeros(len(sinograms), size, len(ramp))
    for sinogram, image in zip(sinograms.detach(), images.numpy(), strict=True):
        views = pad(sinogram, (1, 2 + OVERREAD)).contiguous().numpy()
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
