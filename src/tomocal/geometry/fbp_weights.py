"""The weights of filtered backprojection, over frequencies and over rays. They need no torch."""

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.coverage import covered_arc_deg, sweeps_wider_circle, view_widths_deg
from tomocal.geometry.scan import ScanGeometry

FILTERS = ("ramp", "shepp_logan", "hann")
_SHORT_SCAN_TAPER_DEG = 10.0


def filter_window(name: str, length: int) -> NDArray[np.float64]:
    """The factor on `ramp_response` that makes it the filter of that name."""
    cycles = np.fft.rfftfreq(length)
    windows = np.ones_like(cycles), np.sinc(cycles), np.cos(np.pi * cycles) ** 2
    return windows[FILTERS.index(name)]


def fade_widths(geometry: ScanGeometry) -> list[int]:
    """Over how many columns beyond each end a row is continued to zero."""
    widths = [geometry.columns // 3] * 2
    if sweeps_wider_circle(geometry):
        # The opposite views hold what lies beyond the near end.
        widths[geometry.centre_px > geometry.columns / 2] = 0
    return widths


def ramp_response(length: int) -> NDArray[np.float64]:
    # Sampling the kernel, not |frequency|, keeps the mean grey value right.
    lags = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lags % 2 == 1, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real


def ray_weights(geometry: ScanGeometry) -> NDArray[np.float64]:
    """Radians per ray, such that every line counts once however often it was measured."""
    angles = geometry.angles_deg
    first, arc = covered_arc_deg(angles, 360.0)
    if geometry.fan is None and arc < 360.0:
        return np.deg2rad(view_widths_deg(angles, 180.0))[:, None]
    across = geometry.detector_coordinates()
    fan_angles = np.arctan(across / geometry.fan.source_detector) if geometry.fan else 0 * across
    if arc == 360.0:
        own, opposite = detector_window(across, across), detector_window(-across, across)
    else:
        along = (angles[:, None] - first) % 360.0
        own = taper(along, arc, _SHORT_SCAN_TAPER_DEG)
        opposite = taper(
            (along + 180 - 2 * np.rad2deg(fan_angles)) % 360, arc, _SHORT_SCAN_TAPER_DEG
        )
    share = own / np.maximum(own + opposite, 1e-30)
    return np.deg2rad(view_widths_deg(angles, 360.0))[:, None] * share * np.cos(fan_angles)


def detector_window(at: NDArray[np.float64], across: NDArray[np.float64]) -> NDArray[np.float64]:
    """Fades toward the detector's ends, so an off-centre full turn fills the wider circle."""
    pitch = np.ptp(across[0]) / max(across.shape[1] - 1, 1) or 1.0
    width = across.shape[1] * pitch
    return taper(at - across[:, :1] + pitch / 2, width, width / 10)


def taper(position: NDArray[np.float64], length: float, ramp: float) -> NDArray[np.float64]:
    inside = np.minimum(position, length - position)
    return np.sin(np.pi / 2 * np.clip(inside / ramp, 0, 1)) ** 2
