"""A geometry as lines in the image plane, and as ASTRA's 2D vectors."""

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
