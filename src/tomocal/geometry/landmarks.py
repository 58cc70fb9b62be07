"""Where views show points of the object, and one figure for how far two geometries disagree."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.scan import ConeBeam, ScanGeometry
from tomocal.geometry.vectors import space_rays

Array = NDArray[np.float64]


def cameras(geometry: ScanGeometry) -> Array:
    """(view, 3, 4): from (x, y, z, 1) to a pixel's (column·w, row·w, w), but for a lens."""
    points, directions = space_rays(geometry).swapaxes(0, 1)
    shifted = np.concatenate([np.tile(np.eye(3), (geometry.views, 1, 1)), -points[..., 2:]], axis=2)
    if geometry.fan:
        return np.linalg.solve(directions, shifted)
    maps = np.linalg.solve(np.concatenate([points[..., :2], directions[..., 2:]], 2), shifted)
    maps[:, 2] = 0, 0, 0, 1
    return maps


def pixels_of(geometry: ScanGeometry, points: Array) -> Array:
    """(view, [column, row], point), for points as ([x, y, z], point)."""
    if geometry.motion:
        points = geometry.motion.in_views(points).swapaxes(0, 1)
    rows = np.ones_like(points[2])
    if geometry.fan and not geometry.is_cone:
        # Each row has a source of its own, so a point's height is not magnified.
        turn = np.deg2rad(geometry.angles_deg)[:, None]
        rows = (
            1 + (points[1] * np.cos(turn) - points[0] * np.sin(turn)) / geometry.fan.source_origin
        )
        geometry = replace(geometry, rows=geometry.rows or 1, fan=ConeBeam(**vars(geometry.fan)))
    places = np.stack(np.broadcast_arrays(points[0], points[1], points[2] * rows, 1.0), axis=-2)
    seen = cameras(geometry) @ places
    pixels, offsets = seen[:, :2] / seen[:, 2:], geometry.column_offsets_px
    if lens := geometry.lens:
        pixels = np.stack(lens.distorted(pixels[:, 0], pixels[:, 1], geometry.pixel_aspect), axis=1)
    pixels[:, 0] -= np.interp(pixels[:, 0], np.arange(geometry.columns) + offsets, offsets)
    return pixels


def plate_moves(geometry: ScanGeometry, across: Array, along: Array) -> Array:
    """([across, along], view, ...): how much further a moving plate's views show its middle plane.

    The places are (view or 1, row, column), in pixels from the axis of upright views.
    """
    motion, pixel = geometry.motion, geometry.pixel_size
    assert motion and motion.plane is not None
    (by_x, by_z, height), turn = motion.plane, np.deg2rad(geometry.angles_deg)[:, None, None]
    cos, sin, z = np.cos(turn), np.sin(turn), along * pixel
    x = (across * pixel - (by_z * z + height) * sin) / (cos + by_x * sin)
    points = np.stack(np.broadcast_arrays(x, by_x * x + by_z * z + height, z))
    resting = motion.at_rest(points, motion.shown)
    moves = (motion.moved(resting, motion.courses.T[..., None, None]) - points) / pixel
    return np.stack([moves[0] * cos + moves[1] * sin, moves[2]])


def landmark_error_px(found: ScanGeometry, true: ScanGeometry, points: Array) -> float:
    """The RMS distance from where `points` are seen to where `found` would have them.

    Each is first triangulated with `found`, so nothing counts that no data could reveal.
    """
    pixels, maps = pixels_of(true, points), cameras(found)
    ideal = pixels
    if lens := found.lens:
        ideal = np.stack(lens.undistorted(pixels[:, 0], pixels[:, 1], found.pixel_aspect), axis=1)
    planes = maps[:, :2, None] - ideal[..., None] * maps[:, None, None, 2]
    planes = planes.reshape(-1, *planes.shape[2:]).swapaxes(0, 1)
    placed = np.linalg.pinv(planes[..., :3]) @ -planes[..., 3:]
    return float(np.sqrt(np.square(pixels_of(found, placed[..., 0].T) - pixels).sum(1).mean()))
