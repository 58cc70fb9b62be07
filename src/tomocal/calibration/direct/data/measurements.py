"""The data of a fit, at full resolution or binned."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry, binned_rows
from tomocal.operators.resampling import (
    column_positions,
    level_rows,
    levelled,
    row_positions,
    sample_axis,
)
from tomocal.operators.transfers import beside

_BLUR_PX = 0.7
# The share of white noise that such a blur leaves.
BLURRED_NOISE = 1 / (2 * math.sqrt(math.pi) * _BLUR_PX)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Line integrals and their weights in [0, 1], both (scan, view, row, column).

    Pixels of weight 0 still hold a plausible value, for binning and interpolation to use.
    `heights` is given if the rows are not neighbours: each one's distance from the detector's
    middle row, in unbinned pixels. A tilt then only shears them.
    """

    values: Tensor
    weights: Tensor
    factor: int = 1
    heights: NDArray[np.float64] | None = None
    grain: float = 0.0
    """The RMS of noise that smoothing has spread over neighbours, so that differences miss it."""
    is_blurred: bool = False

    def binned(self, factor: int) -> "Measurements":
        if factor == 1:
            return self
        rows, height = slice(None), 1
        if self.heights is None:
            rows, height = binned_rows(self.values.shape[2], factor)
        values, weights = (
            avg_pool2d(tensor[:, :, rows], (height, factor))
            for tensor in (self.values, self.weights)
        )
        weights = weights * (weights >= 0.5)
        return replace(self, values=values, weights=weights, factor=self.factor * factor)

    def softened(self, factor: int) -> "Measurements":
        """Binned, and blurred so that an image of such pixels can explain it.

        A thin wall that stays sharper than the pixels fits some angles better than others. The
        blur is round, or it would pull a tilted axis toward its own.
        """
        binned, values = self.binned(factor), _blurred_bins(self.values, factor)
        if self.heights is None:
            rows, height = binned_rows(values.shape[2], factor)
            values = _blurred_bins(values[:, :, rows].mT, height).mT.contiguous()
        return replace(binned, values=values, is_blurred=True)

    def without_rim(self) -> "Measurements":
        """The blur cannot reach past the detector's edge, so the pixels there stay sharp."""
        return replace(self, weights=pad(self.weights[..., 1:-1, 1:-1], (1, 1, 1, 1)))

    def without_views(self, views: NDArray[np.bool_]) -> "Measurements":
        kept = self.values.new_tensor(~views)[:, None, None]
        return replace(self, values=self.values * kept, weights=self.weights * kept)

    def select_views(self, views: NDArray[np.intp]) -> "Measurements":
        index = torch.tensor(views, device=self.values.device)
        return replace(self, values=self.values[:, index], weights=self.weights[:, index])

    def used_views(self) -> NDArray[np.bool_]:
        return self._used.copy()

    @cached_property
    def _used(self) -> NDArray[np.bool_]:
        return (self.weights.sum((0, 2, 3)) > 0).cpu().numpy()

    def on_detector(self, geometry: ScanGeometry) -> ScanGeometry:
        """The unbinned `geometry` in this detector's pixels."""
        return bin_geometry(geometry, self.factor, bin_rows=self.heights is None)

    def row_heights(self) -> NDArray[np.float64]:
        """Each row's distance from the middle one, in this detector's pixels."""
        if self.heights is not None:
            return self.heights / self.factor
        return np.arange(self.values.shape[2], dtype=np.float64) - (self.values.shape[2] - 1) / 2

    def sinograms(self, geometry: ScanGeometry) -> tuple[Tensor, Tensor, ScanGeometry]:
        """Values and weights as (view, slice, column), one slice a row, and their geometry."""
        own = self.on_detector(geometry)
        values, weights = self.values, self.weights
        if own.mixes_rows:
            both, rows = torch.stack([values, weights]), np.arange(values.shape[2])
            if self.heights is None:
                inside = _within(row_positions(own, rows, both), len(rows))
                inside = inside & _within(column_positions(own, rows, both), own.columns)
                both = level_rows(both, own)[0]
            else:
                columns = np.arange(own.columns) + self.shear(own)
                inside = _within(columns, own.columns)
                both = sample_axis(both, columns, dim=-1)
            values, weights = both[0], both[1].clamp(0, 1) * beside(both, inside, torch.bool)
        slices = values.shape[0] * values.shape[2]
        flat = levelled(own, slices)
        return _by_view(values), _by_view(weights), flat

    def shear(self, geometry: ScanGeometry) -> NDArray[np.float64]:
        """How far the tilt moves each row across the axis; (row, 1)."""
        return self.row_heights()[:, None] * np.sin(np.deg2rad(geometry.axis_tilt_deg))

    def by_scan(self, sinograms: Tensor) -> Tensor:
        """(view, slice, column) → (scan, view, row, column)."""
        return sinograms.unflatten(1, (len(self.values), -1)).transpose(0, 1)


@lru_cache
def blur_matrix(side: int, device: torch.device) -> Tensor:
    """A row of pixels times this is blurred as in `Measurements.softened`."""
    return _blurred_bins(torch.eye(side, device=device), 1)


def _blurred_bins(values: Tensor, factor: int) -> Tensor:
    """Along the last axis, with each end continued on its slope."""
    reach = min(math.ceil(3 * _BLUR_PX * factor), values.shape[-1] - 1)
    before = 2 * values[..., :1] - values[..., 1 : reach + 1].flip(-1)
    after = 2 * values[..., -1:] - values[..., -reach - 1 : -1].flip(-1)
    taps = np.exp(-((np.arange(-reach, reach + 1) / (_BLUR_PX * factor)) ** 2) / 2)
    kernel = beside(values, np.convolve(taps, np.ones(factor)) / (factor * taps.sum()))
    return torch.cat([before, values, after], -1).unfold(-1, len(kernel), factor) @ kernel


def _by_view(values: Tensor) -> Tensor:
    return values.transpose(0, 1).flatten(1, 2).contiguous()


def _within(positions: Any, length: int) -> Any:
    return (positions > -0.25) & (positions < length - 0.75)
