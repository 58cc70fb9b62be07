"""The native kernels in plain torch, for any device and precision; the twin of `cpu.backend`."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.operators.rays import LINE_PADDING, Rays
from tomocal.operators.transfers import beside

_SAMPLES_AT_ONCE = 1 << 24


def ray_sums(rays: Rays, images: Tensor, derivatives: bool) -> Tensor:
    """(1 or 3, slice, view, column): Σ samples, then its derivatives in start and slope."""
    lines = pad(torch.stack([images, images.mT], dim=1), (1, 2)).flatten(1)
    parts = []
    for _, index, fraction, heights, inside in _ray_samples(rays, images):
        low = lines[:, index]
        rise = lines[:, index + 1] - low
        planes = [low + fraction * rise]
        if derivatives:
            planes += [rise * inside, rise * inside * heights]
        parts.append(torch.stack([plane.sum(-1) for plane in planes]))
    return torch.cat(parts, dim=2)


def spread(rays: Rays, values: Tensor) -> Tensor:
    """The transpose of the first plane of `ray_sums`."""
    lines = values.new_zeros(len(values), 2, rays.size, rays.size + LINE_PADDING)
    for views, index, fraction, _, _ in _ray_samples(rays, values):
        _add_shares(lines.flatten(1), index, fraction, values[:, views, :, None])
    return lines[:, 0, :, 1:-2] + lines[:, 1, :, 1:-2].mT


def smear(maps: NDArray[np.float64], size: int, sinograms: Tensor) -> Tensor:
    """Pixel-driven backprojection; see `cpu.smear_kernels` for `maps`."""
    padded = pad(sinograms, (1, 2)).flatten(1)
    images = sinograms.new_zeros(len(sinograms), size, size)
    for index, fraction, weight in _pixel_samples(maps, size, sinograms.shape[-1], sinograms):
        images += (torch.lerp(padded[:, index], padded[:, index + 1], fraction) * weight).sum(1)
    return images


def collect(maps: NDArray[np.float64], columns: int, images: Tensor) -> Tensor:
    """The transpose of `smear`."""
    padded = images.new_zeros(len(images), len(maps), columns + LINE_PADDING)
    for index, fraction, weight in _pixel_samples(maps, images.shape[-1], columns, images):
        _add_shares(padded.flatten(1), index, fraction, images[:, None] * weight)
    return padded[..., 1:-2]


def _add_shares(target: Tensor, index: Tensor, fraction: Tensor, values: Tensor) -> None:
    target.index_add_(1, index.flatten(), (values * (1 - fraction)).flatten(1))
    target.index_add_(1, index.flatten() + 1, (values * fraction).flatten(1))


def _view_chunks(views: int, samples_per_view: int) -> Iterator[slice]:
    step = max(1, _SAMPLES_AT_ONCE // max(1, samples_per_view))
    return (slice(first, first + step) for first in range(0, views, step))


def _locate(position: Tensor, length: int, like: Tensor) -> tuple[Tensor, Tensor]:
    clamped = position.clamp(0, length + 1)
    return clamped.long(), clamped.frac().to(like.dtype)


def _ray_samples(
    rays: Rays, like: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor]]:
    tables = rays.beside(like)
    start, slope, by_columns = (
        t[..., None] for t in (tables.start, tables.slope, tables.by_column)
    )
    lines = torch.arange(rays.size, device=like.device)
    heights = lines.to(start.dtype) - (rays.size - 1) / 2
    for views in _view_chunks(len(start), len(like) * rays.columns * rays.size):
        position = start[views] + slope[views] * heights
        whole, fraction = _locate(position, rays.size, like)
        line = by_columns[views].long() * rays.size + lines
        yield views, line * (rays.size + LINE_PADDING) + whole, fraction, heights, position > 0


def _pixel_samples(
    maps: NDArray[np.float64], size: int, columns: int, like: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    precision = torch.promote_types(like.dtype, torch.float32)
    table = beside(like, maps.T[..., None, None], precision)
    pixels = torch.arange(size, dtype=precision, device=like.device)
    firsts = torch.arange(len(maps), device=like.device)[:, None, None] * (columns + LINE_PADDING)
    for views in _view_chunks(len(maps), len(like) * size * size):
        m = table[:, views]
        depth = m[3] + m[4] * pixels[:, None] + m[5] * pixels
        position = (m[0] + m[1] * pixels[:, None] + m[2] * pixels) / depth
        whole, fraction = _locate(position, columns, like)
        yield firsts[views] + whole, fraction, (depth**-2).to(like.dtype)
