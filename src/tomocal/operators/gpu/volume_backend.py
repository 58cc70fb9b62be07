"""Float32 tensors in and out of Triton's 3D kernels; the twin of `volume.portable`."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomocal.operators.gpu.launching import launch
from tomocal.operators.gpu.shear_kernels import gather, spread
from tomocal.operators.gpu.view_kernels import smear_volume, warp
from tomocal.operators.transfers import beside
from tomocal.operators.volume.facets import Facets, FacetTables, cubic_basis

Maps = NDArray[np.float64]

_SHEET_VALUES = 2**26


def project(
    facets: Facets, volume: Tensor, orders: Sequence[tuple[int, int]], moment: bool, views: Tensor
) -> None:
    """Add the facets' pixels to blank `views`, one stack for each of the derivatives' `orders`."""
    turned = volume.movedim(facets.axis, 0)
    planes = pad(turned, (1, 2, 1, 2)).contiguous()
    for some, shape in facets.chunks(views, _SHEET_VALUES):
        sheets, tables = volume.new_empty(shape), (some.shears, some.reaches)
        launch(gather, shape, planes, *tables, sheets, *turned.shape[1:], MOMENT=moment)
        for order, out in zip(orders, views, strict=True):
            _warp(some, sheets, order, out, False)


def backproject(facets: Facets, views: Tensor, volume: Tensor) -> None:
    """Add the transpose of `project` to `volume`."""
    planes, views = volume.movedim(facets.axis, 0), views.contiguous()
    for some, shape in facets.chunks(views, _SHEET_VALUES):
        sheets, tables = volume.new_zeros(shape), (some.shears, some.reaches)
        _warp(some, sheets, (0, 0), views, True)
        sheets = pad(sheets, (3, 3, 3, 3))
        launch(spread, planes.shape, sheets, *tables, planes, *planes.stride(), *shape)


def smear(parts: Iterable[tuple[Tensor, Maps]], slices: int, size: int) -> Tensor:
    """The sum of the filtered views in `parts`, (row, view, column), each with their maps."""
    volume = None
    for views, maps in parts:
        volume = views.new_zeros(slices, size, size) if volume is None else volume
        _smear(pad(views.transpose(0, 1), (1, 2, 0, 1)).contiguous(), maps, volume, False)
    assert volume is not None
    return volume


def collect(maps: Maps, rows: int, columns: int, volume: Tensor) -> Tensor:
    """The transpose of `smear` for one part."""
    padded = volume.new_zeros(len(maps), rows + 1, columns + 3)
    _smear(padded, maps, volume.contiguous(), True)
    return padded[:, :-1, 1:-2].transpose(0, 1)


def _warp(
    some: FacetTables, sheets: Tensor, order: tuple[int, int], views: Tensor, transposed: bool
) -> None:
    cubics = beside(views, np.stack([cubic_basis(one) for one in order]))
    tables = some.spans, some.warps, some.shears, some.shapes, some.columns, cubics
    shape = len(sheets), *views.shape[1:]
    launch(warp, shape, sheets, *tables, views, *sheets.shape[1:], TRANSPOSED=transposed)


def _smear(padded: Tensor, maps: Maps, volume: Tensor, transposed: bool) -> None:
    (count, rows, columns), (slices, size, _) = padded.shape, volume.shape
    arguments = padded, beside(padded, maps), volume, count, rows - 1, columns - 3, size
    launch(smear_volume, (1, slices, size**2), *arguments, TRANSPOSED=transposed)
