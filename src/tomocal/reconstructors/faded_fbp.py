"""Filtered backprojection of measured views, which may cut the object off."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.coverage import sweeps_wider_circle
from tomocal.operators import fbp_operator

_EDGE_COLUMNS = 4


def faded_fbp(values: Tensor, geometry: ScanGeometry, grid: ImageGrid) -> Tensor:
    """Continues each row smoothly to zero. A cut-off object would get a bright rim otherwise."""
    widths = [geometry.columns // 3] * 2
    if sweeps_wider_circle(geometry):
        # The opposite views hold what lies beyond the near end.
        widths[geometry.centre_px > geometry.columns / 2] = 0
    left, right = (
        torch.sin(torch.linspace(0, torch.pi / 2, n, device=values.device)) ** 2 for n in widths
    )
    ends = values[..., :_EDGE_COLUMNS].mean(-1, True), values[..., -_EDGE_COLUMNS:].mean(-1, True)
    wide = replace(
        geometry,
        columns=geometry.columns + sum(widths),
        centre_px=geometry.centre_px + widths[0],
        column_offsets_px=np.pad(geometry.column_offsets_px, widths, mode="edge"),
    )
    faded = torch.cat([ends[0] * left, values, ends[1] * right.flip(0)], dim=-1)
    return fbp_operator(wide, grid).fbp(faded)
