"""Each ray's share in filtered backprojection, where the source travels along the axis.

A line through a slice is measured in several turns and from both sides, each time on another row.
Those rays share it by how far inside their views they lie.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.fbp_weights import detector_window, taper
from tomocal.geometry.scan import ScanGeometry
from tomocal.geometry.travel import faced_heights, view_height

Array = NDArray[np.float64]

# A view fades over this share of its height at each end, and an arc over this angle.
_ROW_TAPER, _ARC_TAPER_DEG = 0.3, 10.0
_LONG_STEP_DEG, _LEVELS_IN_A_VIEW = 15.0, 48


class Redundancy:
    """For rays that cross the axis's plane between the two `ends`, counted along the axis.

    `across` is where the columns lie in that plane, (view, column).
    """

    def __init__(self, geometry: ScanGeometry, across: Array, ends: Array) -> None:
        self._geometry, self._across, self._faced = geometry, across, faced_heights(geometry)
        self._span = view_height(geometry)
        steps = np.abs((np.diff(geometry.angles_deg, prepend=np.nan) + 180) % 360 - 180)
        step = float(np.median(steps[steps > 0])) if (steps > 0).any() else _LONG_STEP_DEG
        self._inside = _inside_arcs(steps, step, np.diff(self._faced, prepend=0) / self._span)

        self._spacing = self._span / _LEVELS_IN_A_VIEW
        self._levels = np.arange(ends[0], ends[1] + 2 * self._spacing, self._spacing)
        blur = 0.7 * np.clip(step, 1.5, _LONG_STEP_DEG)
        self._directions = np.linspace(0, 360, math.ceil(720 / blur), endpoint=False)
        near = np.flatnonzero(np.abs(self._faced - np.mean(ends)) < np.ptp(ends) / 2 + self._span)
        apart = (self._directions[:, None] - geometry.angles_deg[near] + 180) % 360 - 180
        kernel = np.exp(-((apart / blur) ** 2) / 2) / (math.sqrt(2 * math.pi) * math.radians(blur))
        # How many views in a radian show each level from each direction.
        self._density = kernel @ self._window(near, self._levels)

    def __call__(self, views: NDArray[np.intp], heights: Array) -> tuple[Array, Array, Array]:
        """For (view, row) `heights`: own, mix and rest, where a ray's radians are own/(mix @ rest).

        They are (view, row, 1), (view, row, level) and (view, level, column).
        """
        across, angles = self._across[views], self._geometry.angles_deg[views, None]
        fan = np.arctan(across / self._geometry.source_distances()[views, None])
        places = (heights - self._levels[0]) / self._spacing
        levels = np.arange(max(0, int(places.min())), min(len(self._levels), int(places.max()) + 2))
        own, opposite = (detector_window(side * across, across)[:, None] for side in (1, -1))
        beyond = self._seen_from(angles + 180 - 2 * np.rad2deg(fan), levels)
        rest = (self._seen_from(angles, levels) + beyond * opposite / own) / np.cos(fan)[:, None]
        mix = (1 - np.abs(places[..., None] - levels)).clip(0)
        return self._window(views, heights)[..., None], mix, rest

    def _window(self, views: NDArray[np.intp], heights: Array) -> Array:
        above = heights - self._faced[views, None] + self._span / 2
        return self._inside[views, None] * taper(above, self._span, _ROW_TAPER * self._span)

    def _seen_from(self, angles_deg: Array, levels: NDArray[np.intp]) -> Array:
        count, density = len(self._directions), self._density[:, levels]
        share, first = np.modf(angles_deg % 360 * count / 360)
        before, after = (density[(first.astype(int) + step) % count] for step in (0, 1))
        return (before + share[..., None] * (after - before)).swapaxes(1, 2)


def _inside_arcs(steps: Array, step: float, climbs: Array) -> Array:
    """Falls toward the ends of each arc, so that the weights change smoothly along a row."""
    is_first = ~(steps < max(_LONG_STEP_DEG, 5 * step)) | (np.abs(climbs) > _ROW_TAPER / 2)
    arcs = np.split(np.where(is_first, step / 2, steps), np.flatnonzero(is_first)[1:])
    return np.concatenate(
        [taper(one.cumsum(), one.sum() + step / 2, _ARC_TAPER_DEG) for one in arcs]
    )
