"""A geometry as lines in the image plane or in space, and as ASTRA's vectors."""

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry.scan import ScanGeometry


def ray_lines(geometry: ScanGeometry) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """(θ in radians, t) of each ray x·cos θ + y·sin θ = t, broadcastable to (view, column)."""
    angles = np.deg2rad(geometry.angles_deg)[:, None]
    across = geometry.detector_coordinates()
    if geometry.fan is None:
        return angles, across
    fan_angles = np.arctan(across / geometry.fan.source_detector)
    return angles - fan_angles, geometry.fan.source_origin * np.sin(fan_angles)


def space_rays(geometry: ScanGeometry) -> NDArray[np.float64]:
    """(view, [a point on the ray, its direction], [x, y, z], [column, row, 1]).

    Both are affine in a pixel's row and its column plus offset. z is 0 in the middle slice.
    """
    if geometry.fan and not geometry.is_cone:
        raise InputError("A fan for each row is no beam in space. Is it a ConeBeam?")
    turn, lean = np.deg2rad([geometry.angles_deg, geometry.lean_deg + geometry.nod_deg])
    across = np.stack([np.cos(turn), np.sin(turn), 0 * turn], axis=1)
    ahead = np.stack([-np.sin(turn) * np.cos(lean), np.cos(turn) * np.cos(lean), np.sin(lean)], 1)
    frames = np.stack([across, np.cross(across, ahead), ahead], axis=2)
    steps = frames @ geometry.axes() @ geometry.upright_matrices()
    middle_row = ((geometry.rows or 1) - 1) / 2
    axes = np.stack([geometry.centre_px + geometry.shift_u_px, middle_row + geometry.shift_v_px], 1)
    pixels = geometry.pixel_size * np.concatenate([steps, -steps @ axes[..., None]], axis=2)
    central = ahead[..., None] * [0.0, 0.0, 1.0]
    if not (cone := geometry.fan):
        return np.stack([pixels, central], axis=1)
    return np.stack([-cone.source_origin * central, central + pixels / cone.source_detector], 1)


def slice_heights(geometry: ScanGeometry) -> NDArray[np.float64]:
    """Where rays cross slices: z of a slice for each row, the middle one facing the middle row."""
    middle = geometry.shift_v_px.mean() / np.cos(np.deg2rad(geometry.lean_deg))
    rows = geometry.rows or 1
    return (np.arange(rows) - (rows - 1) / 2 - middle) * geometry.pixel_size_at_axis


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
    # In ASTRA's volumes y grows with the row index, but in its 2D images and in ours it falls.
    points, directions = (space_rays(geometry) * [[1], [-1], [1]]).swapaxes(0, 1)
    if cone := geometry.fan:
        first, pixels = points[..., 2], points + cone.source_detector * directions
    else:
        first, pixels = -directions[..., 2], points
    columns = np.arange(geometry.columns) + geometry.column_offsets_px
    pitch = np.ptp(columns) / (geometry.columns - 1) if geometry.columns > 1 else 1.0
    middle = pixels @ [columns.mean(), ((geometry.rows or 1) - 1) / 2, 1]
    return np.hstack([first, middle, pitch * pixels[..., 0], pixels[..., 1]])
