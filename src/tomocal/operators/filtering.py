"""The weighting and ramp filter of filtered backprojection."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.columns import on_columns
from tomocal.geometry.fbp_weights import filter_window, ramp_response, ray_weights
from tomocal.operators.resampling import sample_axis
from tomocal.operators.transfers import beside


class RampFilter:
    """Turns sinograms into views whose plain sum along the rays is the image.

    The filtered views have regular columns and reach past the detector as far as the grid does,
    because the filter's negative tails belong to the image's corners. `geometry` describes them.
    The rays' `weights` are by default those of one circle.
    """

    def __init__(
        self, geometry: ScanGeometry, grid: ImageGrid, weights: NDArray[np.float64] | None = None
    ) -> None:
        self._regular_columns = regular_columns(geometry)
        if self._regular_columns is not None:
            geometry = replace(geometry, column_offsets_px=np.zeros(geometry.columns))
        self._weights = ray_weights(geometry) if weights is None else weights

        axes = geometry.centre_px + geometry.shift_u_px
        nearest_edge = min(axes.min(), geometry.columns - 1 - axes.max())
        reach = grid.width / math.sqrt(2) / geometry.pixel_size_at_axis
        self._margin = int(np.clip(math.ceil(reach - nearest_edge), 0, geometry.columns))
        self.geometry = on_columns(geometry, range(-self._margin, geometry.columns + self._margin))
        self._length = 2 * next_fast_len(geometry.columns + self._margin, real=True)
        self._response = ramp_response(self._length) / geometry.pixel_size_at_axis

    def __call__(self, sinograms: Tensor, views: slice | NDArray[np.intp] = slice(None)) -> Tensor:
        """`sinograms` hold only the scan's `views`."""
        values = sinograms.to(torch.promote_types(sinograms.dtype, torch.float32))
        if self._regular_columns is not None:
            values = sample_axis(values, self._regular_columns, dim=-1)
        weighted = pad(values * beside(values, self._weights[views]), (self._margin, 0))
        spectrum = torch.fft.rfft(weighted, self._length) * beside(values, self._response)
        filtered = torch.fft.irfft(spectrum, self._length)[..., : self.geometry.columns]
        return filtered.to(sinograms.dtype)


def apodised(rows: Tensor, filter: str) -> Tensor:
    """Smoothed such that the ramp then acts as the `filter` of that name."""
    if filter == "ramp":
        return rows
    columns = rows.shape[-1]
    spectrum = torch.fft.rfft(torch.cat([rows, rows.flip(-1)], -1))
    spectrum *= beside(rows, filter_window(filter, 2 * columns))
    return torch.fft.irfft(spectrum)[..., :columns]


def regular_columns(geometry: ScanGeometry) -> NDArray[np.float64] | None:
    """Where to sample a row to get evenly spaced columns; None if it has them already."""
    if not geometry.column_offsets_px.any():
        return None
    columns = np.arange(geometry.columns, dtype=np.float64)
    positions = columns + geometry.column_offsets_px
    order = positions.argsort()
    return np.interp(columns, positions[order], columns[order])
