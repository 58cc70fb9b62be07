"""Float32 CPU tensors in and out of the 3D kernels; the twin of `volume.portable`."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.operators.cpu import deforming_kernel, shear_kernels
from tomocal.operators.cpu.column_kernel import smear_columns
from tomocal.operators.cpu.simd import WIDTH
from tomocal.operators.cpu.threads import match_torch
from tomocal.operators.cpu.warp_kernels import warp
from tomocal.operators.volume.facets import Facets, cubic_basis
from tomocal.operators.volume.portable import collect as collect

_SHEET_VALUES = 2**22


def project(
    facets: Facets, volume: Tensor, orders: Sequence[tuple[int, int]], moment: bool, views: Tensor
) -> None:
    """Add the facets' pixels to blank `views`, one stack for each of the derivatives' `orders`."""
    threads, turned = match_torch(), volume.movedim(facets.axis, 0)
    planes, sizes = _blank(*turned.shape), tuple(turned.shape[1:])
    planes[..., : sizes[1]] = turned
    for tables, sheets in _chunks(facets, threads):
        shear_kernels.gather(planes.numpy(), sizes, *tables[2:], moment, threads, sheets)
        for order, out in zip(orders, views.numpy(), strict=True):
            warp(sheets, *tables, facets.columns, _patch_basis(order), False, out)


def backproject(facets: Facets, views: Tensor, volume: Tensor) -> None:
    """Add the transpose of `project` to `volume`."""
    threads, turned = match_torch(), volume.movedim(facets.axis, 0)
    planes, sizes = _blank(*turned.shape), tuple(turned.shape[1:])
    pixels = views.contiguous().numpy()
    for tables, sheets in _chunks(facets, threads):
        warp(sheets, *tables, facets.columns, _patch_basis((0, 0)), True, pixels)
        shear_kernels.spread(sheets, sizes, *tables[2:], threads, planes.numpy())
    turned.add_(planes[..., : sizes[1]])


def smear(parts: Iterable[tuple[Tensor, NDArray[np.float64]]], slices: int, size: int) -> Tensor:
    """The sum of the filtered views in `parts`, (row, view, column), each with their maps."""
    match_torch()
    ramp = np.arange(slices + -slices % WIDTH, dtype=np.float32)
    volume = torch.zeros(size, size, len(ramp), dtype=torch.float32, device="cpu")
    for views, maps in parts:
        upright = pad(views.permute(1, 2, 0), (0, _stride(len(views) + 1) - len(views), 1, 2))
        smear_columns(upright.contiguous().numpy(), len(views), maps, ramp, volume.numpy())
    return volume[..., :slices].permute(2, 0, 1).contiguous()


def deform(padded: Tensor, moves: NDArray[np.float32], transposed: bool, volume: Tensor) -> None:
    """See `volume.deformation`."""
    match_torch()
    band = int(np.ptp(moves[0])) + 5
    deforming_kernel.deform(
        padded.numpy(), moves, _patch_basis((0, 0)), band, transposed, volume.numpy()
    )


def _stride(length: int) -> int:
    """An odd number of vectors, so that a column's values do not share their place in a cache."""
    return (-(-length // WIDTH) | 1) * WIDTH


def _blank(count: int, rows: int, columns: int) -> Tensor:
    """With a vector's room before and after every row."""
    stride = _stride(columns + WIDTH)
    flat = torch.zeros(WIDTH + count * rows * stride, dtype=torch.float32, device="cpu")
    return flat[WIDTH:].view(count, rows, stride)


def _chunks(facets: Facets, threads: int) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
    """A few facets' tables at a time, with blank sheets for them."""
    tables = facets.spans, facets.warps, facets.shears, facets.shapes
    b, a = facets.shapes.max(axis=0).tolist()
    count = threads * max(1, _SHEET_VALUES // (b * _stride(a) * threads))
    room = _blank(min(count, len(facets.spans)), b, a).numpy()
    for first in range(0, len(facets.spans), count):
        if first:
            room.fill(0)
        own = tuple(table[first : first + count] for table in tables)
        yield own, room[: len(own[0])]


@cache
def _patch_basis(order: tuple[int, int]) -> NDArray[np.float32]:
    along_b, along_a = (cubic_basis(one) for one in order)
    return np.stack([along_b.repeat(4, axis=1), np.tile(along_a, 4)]).astype(np.float32)
