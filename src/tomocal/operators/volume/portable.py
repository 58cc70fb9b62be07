"""The 3D kernels in plain torch, for any device and precision. The others are compared with these.

Many views go at once, and each plane is sampled once for each, so a view costs O(N³).
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from tomocal.operators.transfers import at_once, beside
from tomocal.operators.volume.facets import Facets, FacetTables, cubic_basis

Maps = NDArray[np.float64]
Chunk = tuple[FacetTables, tuple[int, int, int], Iterable[Any], Iterable[Any]]
"""Some facets, the shape of their sheets, their `_crossings`, and their values' `_patches`."""

_SAMPLES_AT_ONCE = 1 << 20
# A pixel's patch takes about as much memory as this many samples.
_PATCH = 16
_PADDINGS = "zeros", "border"
_KEPT: "WeakKeyDictionary[Facets, dict[Any, Chunk]]" = WeakKeyDictionary()


def project(
    facets: Facets, volume: Tensor, orders: Sequence[tuple[int, int]], moment: bool, views: Tensor
) -> None:
    """Add the facets' pixels to `views`, one stack for each of the derivatives' `orders`."""
    planes = volume.movedim(facets.axis, 0).contiguous()
    for some, shape, crossings, patches in _chunks(facets, planes, views):
        sheets = volume.new_zeros(shape)
        for part, grid, gains in crossings:
            samples = _sampled(planes[part], grid, "zeros")
            sheets += (samples.mul_(gains) if moment else samples).sum(0)
        for order, out in zip(orders, views, strict=True):
            pixels = out.new_zeros(len(sheets), *out.shape[1:])
            own = _patches(some, shape, order, out) if any(order) else patches
            for places, along_b, along_a in own:
                pixels.addcmul_(along_b, (sheets.take(places) * along_a).sum(0))
            out.index_add_(0, some.spans[:, 0].long(), pixels)


def backproject(facets: Facets, views: Tensor, volume: Tensor) -> None:
    """Add the transpose of `project` to `volume`."""
    planes = volume.movedim(facets.axis, 0)
    for some, shape, crossings, patches in _chunks(facets, planes, views):
        sheets, pixels = volume.new_zeros(shape), views[some.spans[:, 0].long()]
        for places, along_b, along_a in patches:
            sheets.view(-1).index_add_(0, places.flatten(), (pixels * along_b * along_a).flatten())
        for part, grid, _ in crossings:
            _add_samples(planes[part], grid, "zeros", sheets.expand(grid.shape[:-1]))


def smear(parts: Iterable[tuple[Tensor, Maps]], slices: int, size: int) -> Tensor:
    """The sum of the filtered views in `parts`, (row, view, column), each with their maps."""
    volume = None
    for views, maps in parts:
        volume = views.new_zeros(slices, size, size) if volume is None else volume
        padded = pad(views.transpose(0, 1), (1, 2))
        for some, part, grid, weights in _looks(maps, padded, volume):
            volume[part] += _sampled(padded[some], grid, "border").mul_(weights).sum(0)
    assert volume is not None
    return volume


def collect(maps: Maps, rows: int, columns: int, volume: Tensor) -> Tensor:
    """The transpose of `smear` for one part."""
    padded = volume.new_zeros(len(maps), rows, columns + 3)
    for some, part, grid, weights in _looks(maps, padded, volume):
        _add_samples(padded[some], grid, "border", volume[part] * weights)
    return padded[..., 1:-2].transpose(0, 1)


def _sampled(images: Tensor, grid: Tensor, padding: str) -> Tensor:
    """Linear interpolation in each of the `images` at its part of `grid`, (image, ..., [x, y])."""
    found = grid_sample(images[:, None], grid.flatten(1, -3), "bilinear", padding, False)
    return found.view(grid.shape[:-1])


def _add_samples(images: Tensor, grid: Tensor, padding: str, samples: Tensor) -> None:
    """The transpose of `_sampled`."""
    if torch.are_deterministic_algorithms_enabled():  # CUDA then refuses the faster way.
        images += _in_fixed_order(images, grid, padding, samples)
        return
    tensors = samples.flatten(1, -2)[:, None], images[:, None], grid.flatten(1, -3)
    modes = 0, _PADDINGS.index(padding), False
    images += torch.ops.aten.grid_sampler_2d_backward(*tensors, *modes, [True, True])[0][:, 0]


def _in_fixed_order(like: Tensor, grid: Tensor, padding: str, samples: Tensor) -> Tensor:
    (count, rows, columns), rim = like.shape, int(padding == "zeros")
    padded = like.new_zeros(count, rows + 3, columns + 3)
    x, y = (
        (((place + 1) * size + 1) / 2).clamp(1 - rim, size + rim).flatten(1)
        for place, size in zip(grid.unbind(-1), (columns, rows), strict=True)
    )
    image = torch.arange(count, device=like.device)[:, None]
    for down, across in itertools.product((0, 1), repeat=2):
        shares = samples.flatten(1) * (1 - down - y.frac()).abs() * (1 - across - x.frac()).abs()
        padded.index_put_((image, y.long() + down, x.long() + across), shares, accumulate=True)
    return padded[:, 1:-2, 1:-2]


def _in_steps(count: int, each: int, like: Tensor) -> list[slice]:
    step = max(1, at_once(_SAMPLES_AT_ONCE, like) // each)
    return [slice(first, first + step) for first in range(0, count, step)]


def _count(stop: int, like: Tensor) -> Tensor:
    return torch.arange(stop, dtype=like.dtype, device=like.device)


def _chunks(facets: Facets, planes: Tensor, views: Tensor) -> Iterator[Chunk]:
    """A small scan costs a device little but its launches, so its only chunk is kept."""
    kept, most = _KEPT.setdefault(facets, {}), at_once(_SAMPLES_AT_ONCE, views)
    if (key := (views.device, views.dtype)) in kept:
        yield kept[key]
        return
    for some, shape in facets.chunks(views, most // _PATCH):
        crossings, patches = _crossings(some, shape, planes), _patches(some, shape, (0, 0), views)
        each = len(planes) * shape[1] * shape[2] + _PATCH * views.shape[-2] * views.shape[-1]
        if shape[0] == len(facets.spans) and shape[0] * each <= most // 4:
            kept[key] = some, shape, list(crossings), list(patches)
        yield kept.get(key, (some, shape, crossings, patches))


def _crossings(
    some: FacetTables, shape: tuple[int, int, int], planes: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Where the sheets' rays cross some planes, (plane, facet, b, a, 2), and the moment's gains."""
    sheet, growth, places, slopes = some.shears.split([1, 1, 2, 2], dim=1)
    numbers, sizes = _count(len(planes), planes)[:, None, None], beside(planes, planes.shape[:0:-1])
    depths = numbers - sheet
    is_seen = (numbers >= some.reaches[:, :1]) & (numbers < some.reaches[:, 1:])
    scales = torch.where(is_seen, 1 + growth * depths, 1)
    firsts = torch.where(is_seen, (2 * (places + slopes * depths).flip(-1) + 1) / sizes - 1, 2)
    lines = torch.meshgrid(_count(shape[1], planes), _count(shape[2], planes), indexing="ij")
    lattice, gains = torch.stack(lines[::-1], dim=-1) * (2 / sizes), (depths / scales)[..., None]
    for part in _in_steps(len(planes), shape[0] * shape[1] * shape[2], planes):
        grid = torch.addcmul(firsts[part, :, None, None], scales[part, :, None, None], lattice)
        yield part, grid, gains[part]


def _patches(
    some: FacetTables, shape: tuple[int, int, int], order: tuple[int, int], views: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each row of the pixels' 4 × 4 patches: its points of the flat sheets, and the weights.

    Pixels are (facet, row, column), and the four points of a row come in front.
    """
    by_column, by_row, first = some.warps.permute(2, 1, 0)[..., None, None]
    scaled = by_column * some.columns + (by_row * _count(views.shape[-2], views)[:, None] + first)
    (_, start, stop), sizes, shears = (
        table.T[..., None, None] for table in (some.spans, some.shapes, some.shears)
    )
    places, columns = scaled[:2] / scaled[2], _count(len(some.columns), views)
    inside = ((places >= 1) & (places < sizes - 2)).all(0) & (columns >= start) & (columns < stop)
    places = torch.where(inside, places, 1)
    lengths = ((shears[4:] + shears[1] * places).square().sum(0) + 1).sqrt() * inside
    cubics = beside(views, np.stack([cubic_basis(one) for one in order], 1))[..., None, None, None]
    weights, fractions = cubics[3], places.frac()[:, None]
    for power in (2, 1, 0):
        weights = torch.addcmul(cubics[power], weights, fractions)
    count, height, width = shape
    sheets, taps = (torch.arange(n, device=views.device)[:, None, None] for n in (count, 4))
    b, a = places.long() - 1
    corners = (sheets * height + b) * width + a + taps[..., None]
    for row, along_b in enumerate(weights[0] * lengths):
        yield corners + row * width, along_b, weights[1]


def _looks(
    maps: Maps, views: Tensor, volume: Tensor
) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """For some views and slices: where each voxel falls, (view, slice, y, x, 2), and its weight."""
    slices, size, _ = volume.shape
    # In the coordinates of `grid_sample`, which run from -1 to 1.
    scaled = (2 * maps[:, :2] + maps[:, 2:]) / np.reshape(views.shape[:0:-1], (2, 1)) - maps[:, 2:]
    table = beside(views, np.concatenate([scaled, maps[:, 2:]], axis=1).transpose(2, 0, 1))
    heights, line = _count(slices, views)[:, None, None, None], _count(size, views)[:, None]
    for some in _in_steps(len(maps), size**2 * min(slices, _PATCH), views):
        first, by_y, by_x, by_z = table[:, some, None, None, None]
        level = (first + by_y * line[:, None]) + by_x * line
        near = 1 / level[..., 2:]
        lowest, climb, weights = level[..., :2] * near, by_z[..., :2] * near, near[..., 0].square()
        for part in _in_steps(slices, near.numel(), views):
            yield some, part, torch.addcmul(lowest, climb, heights[part]), weights
