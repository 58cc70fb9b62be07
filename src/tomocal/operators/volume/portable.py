"""The 3D kernels in plain torch, for CUDA and any precision; the twin of `cpu.volume_backend`."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample

from tomocal.operators.volume.facets import LEAST_SCALE, Facets, cubic_basis

_SAMPLES_AT_ONCE = 1 << 24


def project(
    facets: Facets, volume: Tensor, orders: Sequence[tuple[int, int]], moment: bool, views: Tensor
) -> None:
    """Set the facets' pixels in `views`, one stack for each of the derivatives' `orders`."""
    planes = volume.movedim(facets.axis, 0)
    for facet, (view, first, stop) in enumerate(facets.spans.tolist()):
        sheet = volume.new_zeros(facets.shapes[facet].tolist())
        for part, along_b, along_a in _hats(facets, facet, planes, moment):
            sheet += (along_b @ planes[part] @ along_a.mT).sum(0)
        for order, out in zip(orders, views, strict=True):
            places, weights = _patches(facets, facet, order, out)
            out[view, :, first:stop] = (sheet.take(places) * weights).sum((-2, -1))


def backproject(facets: Facets, views: Tensor, volume: Tensor) -> None:
    """Add the transpose of `project` to `volume`."""
    planes = volume.movedim(facets.axis, 0)
    for facet, (view, first, stop) in enumerate(facets.spans.tolist()):
        sheet = volume.new_zeros(facets.shapes[facet].tolist())
        places, weights = _patches(facets, facet, (0, 0), views)
        shares = weights * views[view, :, first:stop, None, None]
        sheet.view(-1).index_add_(0, places.flatten(), shares.flatten())
        for part, along_b, along_a in _hats(facets, facet, planes, False):
            planes[part] += along_b.mT @ sheet @ along_a


def smear(parts: Iterable[tuple[Tensor, NDArray[np.float64]]], slices: int, size: int) -> Tensor:
    """The sum of the filtered views in `parts`, (row, view, column), each with their maps."""
    volume = torch.zeros(())
    for views, maps in parts:
        padded = torch.nn.functional.pad(views, (1, 2))
        z, y = (torch.arange(count, device=views.device) for count in (slices, size))
        spans = views.new_tensor([padded.shape[2], len(views)])
        for view, m in zip(padded.unbind(1), views.new_tensor(maps)[..., None, None], strict=True):
            column, row, depth = m[:, 0] + m[:, 1] * y[:, None] + m[:, 2] * y
            places = torch.broadcast_tensors(column, row + m[1, 3] * z[:, None, None])
            grid = (2 * torch.stack(places, -1) / depth[..., None] + 1) / spans - 1
            seen = grid_sample(
                view[None, None], grid.flatten(0, 1)[None], "bilinear", "border", False
            )
            volume = volume + seen.view(slices, size, size) / depth**2
    return volume


def _exact(values: NDArray[np.float64], like: Tensor) -> Tensor:
    """Single precision would round a place by more than the transpose may differ."""
    return torch.tensor(values, device=like.device)


def _hats(
    facets: Facets, facet: int, planes: Tensor, moment: bool
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For some planes at a time, linear interpolation as (plane, sheet's point, voxel) matrices."""
    plane, growth, *lines = facets.shears[facet].tolist()
    shape = facets.shapes[facet].tolist()
    step = max(1, _SAMPLES_AT_ONCE // (max(shape) * max(*shape, *planes.shape[1:])))
    for first in range(0, len(planes), step):
        part = slice(first, min(first + step, len(planes)))
        depths = _exact(np.arange(part.start, part.stop) - plane, planes)[:, None, None]
        scales, hats = 1 + growth * depths, []
        for count, size, place, slope in zip(
            shape, planes.shape[1:], lines[:2], lines[2:], strict=True
        ):
            points, voxels = (torch.arange(n, device=planes.device) for n in (count, size))
            hats.append(
                (1 - (points[:, None] * scales + place + slope * depths - voxels).abs()).clamp(0)
            )
        gains = (scales >= LEAST_SCALE) * (depths / scales.clamp(LEAST_SCALE) if moment else 1)
        yield part, (hats[0] * gains).to(planes.dtype), hats[1].to(planes.dtype)


def _patches(
    facets: Facets, facet: int, order: tuple[int, int], views: Tensor
) -> tuple[Tensor, Tensor]:
    """(row, column, 4, 4): each pixel's points of the flattened sheet, and their weights."""
    _, first, stop = facets.spans[facet]
    warp, shear = _exact(facets.warps[facet], views)[..., None, None], facets.shears[facet]
    rows, taps = (torch.arange(count, device=views.device) for count in (views.shape[1], 4))
    scaled = (
        warp[:, 0] * _exact(facets.columns[first:stop], views)
        + warp[:, 1] * rows[:, None]
        + warp[:, 2]
    )
    places, weights, squares = [], [], torch.ones_like(scaled[2])
    for side, size in enumerate(facets.shapes[facet].tolist()):
        place = scaled[side] / scaled[2]
        whole = place.floor()[..., None]
        cubic = (place[..., None] - whole) ** taps @ _exact(cubic_basis(order[side]), views)
        weights.append(cubic * ((whole >= 1) & (whole <= size - 3)))
        places.append((whole.long() + taps - 1).clamp(0, size - 1))
        squares = squares + (shear[4 + side] + shear[1] * place) ** 2
    patches = (weights[0] * squares.sqrt()[..., None])[..., None] * weights[1][..., None, :]
    return places[0][..., None] * size + places[1][..., None, :], patches.to(views.dtype)
