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
from tomocal.geometry.coverage import covered_arc_deg, view_widths_deg
from tomocal.operators.resampling import sample_axis

_SHORT_SCAN_TAPER_DEG = 10.0


class RampFilter:
    """Turns sinograms into views whose plain sum along the rays is the image.

    The filtered views have regular columns and reach past the detector as far as the grid does,
    because the filter's negative tails belong to the image's corners. `geometry` describes them.
    """

    def __init__(self, geometry: ScanGeometry, grid: ImageGrid) -> None:
        self._regular_columns = regular_columns(geometry)
        if self._regular_columns is not None:
            geometry = replace(geometry, column_offsets_px=np.zeros(geometry.columns))
        self._weights = _ray_weights(geometry)

        axes = geometry.centre_px + geometry.shift_u_px
        nearest_edge = min(axes.min(), geometry.columns - 1 - axes.max())
        reach = grid.width / math.sqrt(2) / geometry.pixel_size_at_axis
        self._margin = int(np.clip(math.ceil(reach - nearest_edge), 0, geometry.columns))
        self.geometry = replace(
            geometry,
            columns=geometry.columns + 2 * self._margin,
            centre_px=geometry.centre_px + self._margin,
            column_offsets_px=np.zeros(geometry.columns + 2 * self._margin),
        )
        self._length = 2 * next_fast_len(geometry.columns + self._margin, real=True)
        self._response = _ramp_response(self._length) / geometry.pixel_size_at_axis

    def __call__(self, sinograms: Tensor, views: slice = slice(None)) -> Tensor:
        """`sinograms` hold only the scan's `views`."""
        values = sinograms.to(torch.promote_types(sinograms.dtype, torch.float32))
        if self._regular_columns is not None:
            values = sample_axis(values, self._regular_columns, dim=-1)
        weighted = pad(values * values.new_tensor(self._weights[views]), (self._margin, 0))
        spectrum = torch.fft.rfft(weighted, self._length) * values.new_tensor(self._response)
        filtered = torch.fft.irfft(spectrum, self._length)[..., : self.geometry.columns]
        return filtered.to(sinograms.dtype)


def regular_columns(geometry: ScanGeometry) -> NDArray[np.float64] | None:
    """Where to sample a row to get evenly spaced columns; None if it has them already."""
    if not geometry.column_offsets_px.any():
        return None
    columns = np.arange(geometry.columns, dtype=np.float64)
    positions = columns + geometry.column_offsets_px
    order = positions.argsort()
    return np.interp(columns, positions[order], columns[order])


def _ramp_response(length: int) -> NDArray[np.float64]:
    # Sampling the kernel, not |frequency|, keeps the mean grey value right.
    lags = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lags % 2 == 1, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real


def _ray_weights(geometry: ScanGeometry) -> NDArray[np.float64]:
    """Radians per ray, such that every line counts once however often it was measured."""
    angles = geometry.angles_deg
    first, arc = covered_arc_deg(angles, 360.0)
    if geometry.fan is None and arc < 360.0:
        return np.deg2rad(view_widths_deg(angles, 180.0))[:, None]
    across = geometry.detector_coordinates()
    fan_angles = np.arctan(across / geometry.fan.source_detector) if geometry.fan else 0 * across
    if arc == 360.0:
        own, opposite = _detector_window(across, across), _detector_window(-across, across)
    else:
        along = (angles[:, None] - first) % 360.0
        own = _taper(along, arc, _SHORT_SCAN_TAPER_DEG)
        opposite = _taper(
            (along + 180 - 2 * np.rad2deg(fan_angles)) % 360, arc, _SHORT_SCAN_TAPER_DEG
        )
    share = own / np.maximum(own + opposite, 1e-30)
    return np.deg2rad(view_widths_deg(angles, 360.0))[:, None] * share * np.cos(fan_angles)


def _detector_window(at: NDArray[np.float64], across: NDArray[np.float64]) -> NDArray[np.float64]:
    """Fades toward the detector's ends, so an off-centre full turn fills the wider circle."""
    pitch = np.ptp(across[0]) / max(across.shape[1] - 1, 1) or 1.0
    width = across.shape[1] * pitch
    return _taper(at - across[:, :1] + pitch / 2, width, width / 10)


def _taper(position: NDArray[np.float64], length: float, ramp: float) -> NDArray[np.float64]:
    inside = np.minimum(position, length - position)
    return np.sin(np.pi / 2 * np.clip(inside / ramp, 0, 1)) ** 2
