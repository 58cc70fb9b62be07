"""A geometry as lines in the image plane or in space, and as ASTRA's vectors."""

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.scan import ScanGeometry
from tomocal.geometry.travel import faced_heights, view_height

# In ASTRA's volumes y grows with the row index, but in its 2D images and in ours it falls.
TO_ASTRA = np.array([1, -1, 1])


def ray_lines(geometry: ScanGeometry) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """(θ in radians, t) of each ray x·cos θ + y·sin θ = t, broadcastable to (view, column)."""
    angles = np.deg2rad(geometry.angles_deg)[:, None]
    across = geometry.detector_coordinates()
    if geometry.fan is None:
        return angles, across
    fan_angles = np.arctan(across / geometry.fan.source_detector)
    return angles - fan_angles, geometry.fan.source_origin * np.sin(fan_angles)


def central_frames(turn: NDArray[np.float64], lean: NDArray[np.float64]) -> NDArray[np.float64]:
    """(view, [x, y, z], [across, along, ahead]), of central rays with these angles in radians."""
    across = np.stack([np.cos(turn), np.sin(turn), 0 * turn], axis=1)
    ahead = np.stack([-np.sin(turn) * np.cos(lean), np.cos(turn) * np.cos(lean), np.sin(lean)], 1)
    return np.stack([across, np.cross(across, ahead), ahead], axis=2)


def space_rays(geometry: ScanGeometry) -> NDArray[np.float64]:
    """(view, [a point on the ray, its direction], [x, y, z], [column, row, 1]).

    Both are affine in a pixel's row and its column plus offset. They know of no lens.
    """
    if geometry.fan and not geometry.is_cone:
        raise InputError("A fan for each row is no beam in space. Is it a ConeBeam?")
    frames = central_frames(
        *np.deg2rad([geometry.angles_deg, geometry.lean_deg + geometry.nod_deg])
    )
    steps = frames @ geometry.axes() @ geometry.upright_matrices()
    middle_row = ((geometry.rows or 1) - 1) / 2
    axes = np.stack([geometry.centre_px + geometry.shift_u_px, middle_row + geometry.shift_v_px], 1)
    pixels = geometry.pixel_size * np.concatenate([steps, -steps @ axes[..., None]], axis=2)
    central = frames[..., 2:] * [0.0, 0.0, 1.0]
    if cone := geometry.fan:
        sources = -geometry.source_distances()[:, None, None] * central
        rays = np.stack([sources, central + pixels / cone.source_detector], axis=1)
    else:
        rays = np.stack([pixels, central], axis=1)
    rays[:, 0, 2, 2] += geometry.height
    return rays


def slice_heights(geometry: ScanGeometry) -> NDArray[np.float64]:
    """Where rays cross slices: z of each slice, over as much of the axis as the views span."""
    faced, count = faced_heights(geometry), slice_count(geometry)
    middle = (faced.min() + faced.max()) / 2 if geometry.travels else faced.mean()
    return middle + (np.arange(count) - (count - 1) / 2) * geometry.pixel_size_at_axis


def fully_seen(geometry: ScanGeometry) -> tuple[int, int]:
    """The first and the last slice whose middle the views show from all directions."""
    heights, faced = slice_heights(geometry), faced_heights(geometry)

    def is_whole(height: float) -> bool:
        angles = geometry.angles_deg[np.abs(faced - height) < view_height(geometry) / 2]
        return angles.size > 1 and covered_arc_deg(angles, 180.0)[1] == 180

    count = len(heights)
    first = next((k for k in range(count) if is_whole(heights[k])), count)
    return first, next((k for k in reversed(range(count)) if is_whole(heights[k])), -1)


def slice_facing(geometry: ScanGeometry, row: int) -> int:
    """The one that `row` shows, or does half way along a path."""
    if not geometry.crosses_slices:
        return row
    away = (row - ((geometry.rows or 1) - 1) / 2) * geometry.flips[1] * geometry.pixel_aspect
    count = slice_count(geometry)
    return int(np.clip(round((count - 1) / 2 + away), 0, count - 1))


def slice_count(geometry: ScanGeometry) -> int:
    """One for each square row, and as many more as the source travels."""
    travel = np.ptp(faced_heights(geometry)) if geometry.travels else 0.0
    return max(1, round((view_height(geometry) + travel) / geometry.pixel_size_at_axis))


def plane_vectors(geometry: ScanGeometry, unit: float = 1.0) -> NDArray[np.float64]:
    """ASTRA's `parallel_vec` or `fanflat_vec` rows, with lengths in multiples of `unit`."""
    across = geometry.detector_coordinates() / unit
    step = geometry.pixel_size / unit
    if geometry.columns > 1:
        step = (across[0, -1] - across[0, 0]) / (geometry.columns - 1)
        if not np.allclose(np.diff(across[0]), step, rtol=1e-4, atol=0):
            raise InputError(
                "ASTRA needs evenly spaced detector columns, and these are not. "
                "Use the native operator, or the corrected projections."
            )
    angles = np.deg2rad(geometry.angles_deg)
    along_detector = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    to_source = np.stack([np.sin(angles), -np.cos(angles)], axis=1)
    middle = across.mean(axis=1, keepdims=True) * along_detector
    if geometry.fan is None:
        return np.hstack([to_source, middle, step * along_detector])
    source = to_source * geometry.fan.source_origin / unit
    middle += source - to_source * geometry.fan.source_detector / unit
    return np.hstack([source, middle, step * along_detector])


def space_vectors(geometry: ScanGeometry) -> NDArray[np.float64]:
    """ASTRA's `parallel3d_vec` or `cone_vec` rows."""
    points, directions = (space_rays(geometry) * TO_ASTRA[:, None]).swapaxes(0, 1)
    if cone := geometry.fan:
        first, pixels = points[..., 2], points + cone.source_detector * directions
    else:
        first, pixels = -directions[..., 2], points
    columns = np.arange(geometry.columns) + geometry.column_offsets_px
    pitch = np.ptp(columns) / (geometry.columns - 1) if geometry.columns > 1 else 1.0
    middle = pixels @ [columns.mean(), ((geometry.rows or 1) - 1) / 2, 1]
    return np.hstack([first, middle, pitch * pixels[..., 0], pixels[..., 1]])
