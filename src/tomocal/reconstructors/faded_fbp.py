"""Filtered backprojection of measured views, which may cut the object off."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.columns import on_columns
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.fbp_weights import fade_widths
from tomocal.operators import fbp_operator
from tomocal.operators.resampling import levelled

_EDGE_COLUMNS, _MOST_SQUARES = 4, 6


def partial_fbp(
    geometry: ScanGeometry, grid: ImageGrid, rows: slice, columns: slice
) -> Callable[[Tensor], Tensor]:
    """`FadedFbp` for these `rows` and `columns` of the grid. A small part is made of squares."""
    geometry = levelled(geometry, None)
    depth, width = rows.stop - rows.start, columns.stop - columns.start
    side = max(depth, -(-width // _MOST_SQUARES))
    # A parallel beam alone sees a moved square as shifted views, and a full turn weighs by place.
    if (
        2 * side > grid.size
        or geometry.fan
        or covered_arc_deg(geometry.angles_deg, 360.0)[1] == 360
    ):
        return partial(_cropped, [FadedFbp(geometry, grid)], rows, columns)
    angles, squares = np.deg2rad(geometry.angles_deg), []
    for first in range(columns.start, columns.stop, side):
        x, down = (np.array([first, rows.start]) + (side - grid.size) / 2) * grid.pixel_size
        shifts = (x * np.cos(angles) - down * np.sin(angles)) / geometry.pixel_size
        moved = replace(geometry, shift_u_px=geometry.shift_u_px + shifts)
        squares.append(FadedFbp(moved, ImageGrid(side, grid.pixel_size)))
    return partial(_cropped, squares, slice(depth), slice(width))


def _cropped(squares: list["FadedFbp"], rows: slice, columns: slice, values: Tensor) -> Tensor:
    parts = [square(values)[:, rows] for square in squares]
    return (torch.cat(parts, -1) if len(parts) > 1 else parts[0])[..., columns].contiguous()


class Fade:
    """Continues each row smoothly to zero. A cut-off object would get a bright rim otherwise."""

    def __init__(self, geometry: ScanGeometry) -> None:
        self._widths = left, right = fade_widths(geometry)
        self.geometry = on_columns(geometry, range(-left, geometry.columns + right))

    def __call__(self, rows: Tensor) -> Tensor:
        left, right = (
            torch.linspace(0, torch.pi / 2, n, device=rows.device).sin() ** 2 for n in self._widths
        )
        first, last = rows[..., :_EDGE_COLUMNS], rows[..., -_EDGE_COLUMNS:]
        parts = first.mean(-1, True) * left, rows, last.mean(-1, True) * right.flip(0)
        return torch.cat(parts, dim=-1)


class FadedFbp:
    def __init__(self, geometry: ScanGeometry, grid: ImageGrid) -> None:
        self._fade = Fade(levelled(geometry, None))
        self._operator = fbp_operator(self._fade.geometry, grid)

    def __call__(self, values: Tensor) -> Tensor:
        """Any number of levelled rows, (view, row, column) → (row, y, x)."""
        return self._operator.fbp(self._fade(values.transpose(0, 1)))
