"""How the views of a scan cover the circle."""

import math

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.grid import ImageGrid
from tomocal.geometry.scan import ScanGeometry

_FAR_OFF_CENTRE = 0.1
_SAME_ANGLE_DECIMALS = 4
_WEDGE_MIN_DEG = 15.0
_WEDGE_MIN_STEPS = 5.0


def view_widths_deg(angles_deg: NDArray[np.float64], period: float) -> NDArray[np.float64]:
    """The share of the circle that each view stands for. Repeated views split theirs.

    A missing wedge is given to no view.

    >>> view_widths_deg(np.array([0.0, 60, 120, 180]), 180).tolist()
    [30.0, 60.0, 60.0, 30.0]
    """
    distinct, which, repeats = _distinct(angles_deg, period)
    gaps = np.diff(distinct, append=distinct[0] + period)
    wedges = _wedges(gaps)
    gaps[wedges] = gaps[~wedges].mean()
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]


def covered_arc_deg(angles_deg: NDArray[np.float64], period: float) -> tuple[float, float]:
    """(start, length) of the arc outside the widest missing wedge; the period if there is none."""
    distinct, _, _ = _distinct(angles_deg, period)
    gaps = np.diff(distinct, append=distinct[0] + period)
    wedges = _wedges(gaps)
    if not wedges.any():
        return 0.0, period
    widest, step = int(gaps.argmax()), gaps[~wedges].mean()
    return float(distinct[widest] + gaps[widest] - step / 2), float(period - gaps[widest] + step)


def sweeps_wider_circle(geometry: ScanGeometry) -> bool:
    """Whether a full turn about an axis far off centre sees more than the detector's width."""
    offset = abs(geometry.centre_px - (geometry.columns - 1) / 2) / geometry.columns
    return (
        covered_arc_deg(geometry.angles_deg, 360.0)[1] == 360.0 and _FAR_OFF_CENTRE < offset < 0.5
    )


def output_grid(geometry: ScanGeometry) -> ImageGrid:
    """As wide as the detector, or as the circle that an off-centre full turn sweeps."""
    size = geometry.columns
    if sweeps_wider_circle(geometry):
        size = 2 * math.ceil(max(geometry.centre_px, geometry.columns - 1 - geometry.centre_px)) + 1
    return ImageGrid(size, geometry.pixel_size_at_axis)


def _distinct(
    angles_deg: NDArray[np.float64], period: float
) -> tuple[NDArray[np.float64], NDArray[np.intp], NDArray[np.intp]]:
    wrapped = np.round(angles_deg % period, _SAME_ANGLE_DECIMALS) % period
    return np.unique(wrapped, return_inverse=True, return_counts=True)


def _wedges(gaps: NDArray[np.float64]) -> NDArray[np.bool_]:
    if gaps.size < 2:
        return np.zeros(gaps.size, dtype=bool)
    step = (gaps.sum() - gaps.max()) / (gaps.size - 1)
    return gaps > max(_WEDGE_MIN_DEG, _WEDGE_MIN_STEPS * step)
