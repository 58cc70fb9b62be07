"""Filtered backprojection in O(N² log N), through the Fourier slice theorem."""

import math
import threading
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomocal.geometry import ImageGrid
from tomocal.operators.filtering import RampFilter
from tomocal.operators.fourier_slices import phase_steps, sinc
from tomocal.operators.gridding import Gridding, fast_even

# Linear interpolation passes copies of a view's spectrum, in these bands of cycles per pixel.
# Without them a noisy image would differ from the native one by 40% of its noise, not 4%.
_BANDS = (0.0, 0.85), (1.25, 1.7)
_VIEWS_IN_CACHE = 64


class _Piece(NamedTuple):
    """The `steps` of some views' spectra, times `factors`, are the gridding's `values`."""

    steps: slice
    factors: Tensor
    values: Tensor


class _Group(NamedTuple):
    """Views on which the grid's shadow lies within `period` filtered columns from the `first`."""

    views: slice
    first: int
    period: int
    pieces: list[_Piece]


class FourierFbp:
    def __init__(self, ramp: RampFilter, grid: ImageGrid) -> None:
        self._ramp, self._size, geometry = ramp, grid.size, ramp.geometry
        down, across, origins = phase_steps(geometry, grid)
        axes = geometry.centre_px + geometry.shift_u_px
        reaches = (abs(down) + abs(across)) * grid.size / 2 + 2
        self._groups, parts = [], []
        for start in range(0, geometry.views, _VIEWS_IN_CACHE):
            views = slice(start, start + _VIEWS_IN_CACHE)
            first = math.floor((axes - reaches)[views].min())
            period = fast_even((axes + reaches)[views].max() - first)
            self._groups.append(group := _Group(views, first, period, []))
            parts += [(group, range(int(low * period), int(up * period))) for low, up in _BANDS]
        sizes = [len(axes[group.views]) * len(band) for group, band in parts]
        points, self._values = (
            torch.empty(2, sum(sizes)),
            torch.empty(sum(sizes), dtype=torch.cfloat),
        )
        for (group, band), place, values in zip(
            parts, points.split(sizes, 1), self._values.split(sizes), strict=True
        ):
            frequencies, low = torch.tensor(band) / group.period, band.start % group.period
            steps = np.stack([down, across, origins - group.first])[:, group.views, None]
            phases = torch.tensor(2 * np.pi * steps, dtype=torch.float32) * frequencies
            place.copy_(phases[:2].flatten(1))
            gains = sinc(frequencies).square() * (1 + (frequencies > 0)) / group.period
            factors = torch.complex(phases[2].cos() * gains, phases[2].sin() * gains)
            group.pieces.append(
                _Piece(slice(low, low + len(band)), factors, values.view_as(factors))
            )
        self._gridding = Gridding(grid.size, *points)
        self._in_use = threading.Lock()  # A Dask worker's threads share one operator.

    def __call__(self, sinograms: Tensor) -> Tensor:
        """(slice, view, column) → (slice, size, size)."""
        images = sinograms.new_empty(len(sinograms), self._size, self._size)
        with self._in_use:
            for sinogram, image in zip(sinograms, images, strict=True):
                for views, first, period, pieces in self._groups:
                    ends = -first, first + period - self._ramp.geometry.columns
                    spectra = torch.fft.fft(pad(self._ramp(sinogram[views], views), ends))
                    for steps, factors, values in pieces:
                        torch.mul(spectra[:, steps], factors, out=values)
                self._gridding(self._values, image)
        return images
