"""A row of any scan as an evenly sampled parallel-beam sinogram."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.geometry import ScanGeometry
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.sampling import views_by_angle

Array = NDArray[np.float64]


def around_the_axis(
    geometry: ScanGeometry, used: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], Array]:
    """The used views from one end of their arc to the other, and their angles from its start."""
    start, _ = covered_arc_deg(geometry.angles_deg[used], 360.0)
    angles = (geometry.angles_deg - start) % 360
    order = views_by_angle(angles, used)
    return order, angles[order]


@dataclass(frozen=True, eq=False)
class Rebinning:
    """Onto rays at the distances `places` from the axis, which count in pixels at the axis.

    The views have the ascending `angles` and these `shifts`, and else the `geometry`.
    """

    geometry: ScanGeometry
    angles: Array
    shifts: Array
    places: Array

    @property
    def fan_deg(self) -> Array:
        if not (fan := self.geometry.fan):
            return np.zeros_like(self.places)
        sines = self.places * self.geometry.pixel_size_at_axis / fan.source_origin
        return np.rad2deg(np.arcsin(sines.clip(-0.99, 0.99)))

    @property
    def columns(self) -> Array:
        """Where those rays meet the detector, from the axis."""
        if not (fan := self.geometry.fan):
            return self.places
        return np.tan(np.deg2rad(self.fan_deg)) * fan.source_detector / self.geometry.pixel_size

    @property
    def arc_deg(self) -> tuple[float, float]:
        """The first direction that has all of its rays, and how far they go on."""
        widest, step = np.abs(self.fan_deg).max(), np.ptp(self.angles) / (len(self.angles) - 1)
        return self.angles[0] + widest, np.ptp(self.angles) + step - 2 * widest

    def __call__(self, sinogram: NDArray[np.floating], directions: Array, centre: float) -> Array:
        counted = np.arange(len(self.angles))
        views = np.interp(directions[:, None] + self.fan_deg, self.angles, counted)
        columns = centre + self.columns + np.interp(views, counted, self.shifts)
        return ndimage.map_coordinates(sinogram, [views, columns], float, order=1, mode="nearest")


def reach_px(geometry: ScanGeometry) -> float:
    """From the axis to the furthest ray, in pixels at the axis."""
    far = max(geometry.centre_px, geometry.columns - 1 - geometry.centre_px)
    return (
        far / np.hypot(1, far * geometry.pixel_size / geometry.fan.source_detector)
        if geometry.fan
        else far
    )
