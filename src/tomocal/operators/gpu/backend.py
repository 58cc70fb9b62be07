"""Float32 tensors in and out of Triton's kernels for slices; the twin of `operators.portable`."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.operators.gpu.launching import launch
from tomocal.operators.gpu.slice_kernels import smear_slices, walk
from tomocal.operators.rays import LINE_PADDING, Rays
from tomocal.operators.transfers import beside

Maps = NDArray[np.float64]


def ray_sums(rays: Rays, images: Tensor, derivatives: bool) -> Tensor:
    """(1 or 3, slice, view, column): Σ samples, then its derivatives in start and slope."""
    lines = pad(torch.stack([images, images.mT], dim=1), (1, 2)).contiguous()
    sums = images.new_empty(len(images), 1 + 2 * derivatives, len(rays.start), rays.columns)
    _walk(rays, lines, sums, DERIVATIVES=derivatives, TRANSPOSED=False)
    return sums.transpose(0, 1)


def spread(rays: Rays, values: Tensor) -> Tensor:
    """The transpose of the first plane of `ray_sums`."""
    if rays.regular is not None:
        # Each pixel can find the rays that reach it, so no two threads add to one.
        return _smeared(*_regular_maps(rays.regular, rays.size), rays.size, values)
    lines = values.new_zeros(len(values), 2, rays.size, rays.size + LINE_PADDING)
    _walk(rays, lines, values.contiguous(), DERIVATIVES=False, TRANSPOSED=True)
    return lines[:, 0, :, 1:-2] + lines[:, 1, :, 1:-2].mT


def smear(maps: Maps, size: int, sinograms: Tensor) -> Tensor:
    """Pixel-driven backprojection; see `cpu.smear_kernels` for `maps`."""
    return _smeared(maps, np.ones(len(maps)), size, sinograms)


def collect(maps: Maps, columns: int, images: Tensor) -> Tensor:
    """The transpose of `smear`."""
    padded = images.new_zeros(len(images), len(maps), columns + 4)
    tensors = padded, beside(images, np.insert(maps, 6, 1, axis=1)), images.contiguous()
    launch(smear_slices, images.shape, *tensors, len(maps), columns, TAPS=2, TRANSPOSED=True)
    return padded[..., 2:-2]


def _walk(rays: Rays, lines: Tensor, sums: Tensor, **flags: bool) -> None:
    tables = rays.beside(lines)
    walks = tables.start, tables.slope, tables.by_column
    launch(walk, (len(lines), 1, tables.start.numel()), lines, *walks, sums, rays.size, **flags)


def _smeared(maps: Maps, gaps: Maps, size: int, sinograms: Tensor) -> Tensor:
    images, taps = sinograms.new_empty(len(sinograms), size, size), 2 if gaps.min() >= 1 else 4
    padded, table = pad(sinograms, (taps, taps)).contiguous(), np.insert(maps, 6, gaps, axis=1)
    arguments = padded, beside(images, table), images, *sinograms.shape[1:]
    launch(smear_slices, images.shape, *arguments, TAPS=taps, TRANSPOSED=False)
    return images


def _regular_maps(regular: Maps, size: int) -> tuple[Maps, Maps]:
    """Which ray passes through each pixel, and how many pixels lie between two."""
    by_column, start, slope, spacing = regular.T
    first = 1 + (1 - start + slope * (size - 1) / 2) / spacing
    by_line = np.stack([-slope / spacing, 1 / spacing])
    depth = np.tile([1.0, 0.0, 0.0], (len(first), 1))
    maps = np.column_stack([first, *np.where(by_column, by_line[::-1], by_line), depth])
    return maps, np.abs(spacing)
