"""Filtered backprojection of measured views, which may cut the object off."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.coverage import sweeps_wider_circle
from tomocal.operators import fbp_operator
from tomocal.operators.resampling import levelled

_EDGE_COLUMNS = 4


class FadedFbp:
    """Continues each row smoothly to zero. A cut-off object would get a bright rim otherwise."""

    def __init__(self, geometry: ScanGeometry, grid: ImageGrid) -> None:
        self._widths = widths = [geometry.columns // 3] * 2
        if sweeps_wider_circle(geometry):
            # The opposite views hold what lies beyond the near end.
            widths[geometry.centre_px > geometry.columns / 2] = 0
        wide = replace(
            levelled(geometry, None),
            columns=geometry.columns + sum(widths),
            centre_px=geometry.centre_px + widths[0],
            column_offsets_px=np.pad(geometry.column_offsets_px, widths, mode="edge"),
        )
        self._operator = fbp_operator(wide, grid)

    def __call__(self, values: Tensor) -> Tensor:
        """Any number of levelled rows, (view, row, column) → (row, y, x)."""
        rows = values.transpose(0, 1)
        left, right = (
            torch.linspace(0, torch.pi / 2, n, device=rows.device).sin() ** 2 for n in self._widths
        )
        first, last = rows[..., :_EDGE_COLUMNS], rows[..., -_EDGE_COLUMNS:]
        parts = first.mean(-1, True) * left, rows, last.mean(-1, True) * right.flip(0)
        return self._operator.fbp(torch.cat(parts, dim=-1))
