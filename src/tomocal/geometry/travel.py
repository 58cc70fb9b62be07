"""Scans whose source travels along the axis, so that each view shows only a part of the object."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.scan import ScanGeometry

Array = NDArray[np.float64]

# The heights of a helix stray from a straight line by at most this share of their range.
_STRAIGHT = 0.02


def leaves_circle(nominal: ScanGeometry) -> bool:
    return nominal.travels or bool(np.ptp(nominal.nod_deg) or np.ptp(nominal.source_offset))


def stays_in_plane(nominal: ScanGeometry, found: ScanGeometry) -> bool:
    """Whether the source circles, but for the errors of each view."""
    return not (found.travels or leaves_circle(nominal))


def turns_done(geometry: ScanGeometry) -> Array:
    """By each view, from the middle of the scan and whichever way it turns."""
    angles = geometry.angles_deg
    return (angles - angles.mean()) / 360 * np.copysign(1, angles[-1] - angles[0])


def rising(geometry: ScanGeometry, rise: Array | float) -> ScanGeometry:
    """With an object that moves toward higher slices by `rise` more in each turn."""
    return replace(geometry, height=geometry.height - rise * turns_done(geometry))


def unwound(geometry: ScanGeometry) -> ScanGeometry:
    """With angles that go on past a full turn."""
    return replace(geometry, angles_deg=np.unwrap(geometry.angles_deg, period=360))


def rise_of(geometry: ScanGeometry) -> float:
    """In one turn of a helix, and 0 for any other path.

    >>> round(rise_of(rising(ScanGeometry(range(0, 720, 30), 8, 8), 3.0)), 9)
    3.0
    """
    if not geometry.travels or not np.ptp(geometry.angles_deg):
        return 0.0
    turns, heights = turns_done(unwound(geometry)), geometry.height - geometry.height.mean()
    slope = turns @ heights / (turns @ turns)
    return -float(slope) if np.std(heights - slope * turns) < _STRAIGHT * np.ptp(heights) else 0.0


def is_free_path(nominal: ScanGeometry) -> bool:
    """Neither a circle nor a helix."""
    return leaves_circle(nominal) and not rise_of(nominal)


def view_height(geometry: ScanGeometry) -> float:
    """How much of the axis one view spans."""
    return (geometry.rows or 1) * geometry.pixel_aspect * geometry.pixel_size_at_axis


def faced_heights(geometry: ScanGeometry) -> Array:
    """Where the middle row of each view crosses the axis."""
    along = geometry.flips[1] * geometry.pixel_aspect * geometry.pixel_size_at_axis
    return geometry.height - along * geometry.shift_v_px / np.cos(np.deg2rad(geometry.lean_deg))


def views_of_a_slice(geometry: ScanGeometry) -> float:
    """How many views usually show one point of the axis."""
    if not geometry.travels:
        return geometry.views
    heights, half = np.sort(faced_heights(geometry)), view_height(geometry) / 2
    firsts, stops = (np.searchsorted(heights, heights + side * half) for side in (-1, 1))
    return float(np.median(stops - firsts))


def in_one_plane(
    nominal: ScanGeometry, found: ScanGeometry, used: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The `used` views whose source lies within a voxel of the plane that most of them share."""
    if stays_in_plane(nominal, found):
        return used
    lifts = np.sin(np.deg2rad(nominal.nod_deg)) * nominal.columns
    places = found.height / found.pixel_size_at_axis + lifts
    levels, counts = np.unique(places[used].round(), return_counts=True)
    return used & (np.abs(places - levels[counts.argmax()]) < 1) & (np.abs(lifts) < 1)
