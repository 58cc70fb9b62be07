"""Each ray's share in filtered backprojection, where the source travels along the axis.

A line through a slice is measured in several turns and from both sides. Those rays share it by how
near the middle of their views the slice lies. A weight for each row instead would serve all slices
at once, but leaves bands of several percent away from the axis.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.fbp_weights import detector_window, taper
from tomocal.geometry.scan import ScanGeometry
from tomocal.geometry.travel import faced_heights, view_height

Array = NDArray[np.float64]

# A view fades over this share of its height at each end, and an arc over this angle.
_ROW_TAPER, _ARC_TAPER_DEG = 0.4, 10.0
_LONG_STEP_DEG = 15.0


def slice_weights(
    geometry: ScanGeometry, across: Array, height: float
) -> tuple[NDArray[np.intp], Array]:
    """The views that count for the slice at `height`, and the radians of their (view, column).

    `across` is where the columns lie in the axis's plane.
    """
    faced, span = faced_heights(geometry), view_height(geometry)
    steps = np.abs(_turn(np.diff(geometry.angles_deg, prepend=np.nan)))
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else _LONG_STEP_DEG
    windows = taper(height - faced + span / 2, span, _ROW_TAPER * span)
    windows *= _inside_arcs(steps, step, np.diff(faced, prepend=0) / span)
    views = np.flatnonzero(windows)
    angles, across, blur = (
        geometry.angles_deg[views, None],
        across[views],
        min(step, _LONG_STEP_DEG),
    )

    blur = 0.7 * max(blur, 1.5)
    directions = np.linspace(0, 360, math.ceil(720 / blur), endpoint=False)
    kernel = np.exp(-((_turn(directions - angles) / blur) ** 2) / 2)
    # How many views in a radian show the slice from each direction.
    density = windows[views] @ kernel / (math.sqrt(2 * math.pi) * math.radians(blur))
    fan = np.arctan(across / geometry.source_distances()[views, None])
    if not views.size:
        return views, fan
    own, opposite = (
        detector_window(side * across, across) * np.interp(way, directions, density, period=360)
        for side, way in ((1, angles), (-1, angles + 180 - 2 * np.rad2deg(fan)))
    )
    shares = windows[views, None] * detector_window(across, across) / (own + opposite)
    return views, shares * np.cos(fan)


def _turn(degrees: Array) -> Array:
    return (degrees + 180) % 360 - 180


def _inside_arcs(steps: Array, step: float, climbs: Array) -> Array:
    """Falls toward the ends of each arc, so that the weights change smoothly along a row."""
    is_first = ~(steps < max(_LONG_STEP_DEG, 5 * step)) | (np.abs(climbs) > _ROW_TAPER / 2)
    arcs = np.split(np.where(is_first, step / 2, steps), np.flatnonzero(is_first)[1:])
    return np.concatenate(
        [taper(one.cumsum(), one.sum() + step / 2, _ARC_TAPER_DEG) for one in arcs]
    )
