"""IMOD's .tlt and .xf files."""

import numpy as np
from numpy.typing import NDArray

from tomocal.record import Record


def imod_transforms(record: Record) -> NDArray[np.float64]:
    """A row A11 A12 A21 A22 DX DY for each view, mapping raw to aligned: p′ = A(p − c) + D + c.

    p = (x, y) and c is the middle of the input's whole image. IMOD wants the axis along y in
    the middle, so a horizontal one is turned by 90°; A is never a reflection.
    """
    geometry = record.geometry
    tilt = np.deg2rad(geometry.axis_tilt_deg)
    matrix = np.array([[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]])
    off_centre = geometry.centre_px - (geometry.columns - 1) / 2
    picked_middle = record.first_row + ((geometry.rows or 1) - record.input_rows) / 2
    displaced = np.stack([off_centre + geometry.shift_u_px, picked_middle + geometry.shift_v_px], 1)
    shifts = [0, picked_middle] - displaced @ matrix.T
    if record.axis == "horizontal":
        matrix, shifts = matrix[:, ::-1] * [[-1], [1]], shifts * [-1, 1]
    return np.hstack([np.tile(matrix.ravel(), (geometry.views, 1)), shifts]) + 0.0


def xf_text(record: Record) -> str:
    line = " {:11.7f}" * 4 + " {:11.3f}" * 2 + "\n"
    return "".join(line.format(*row) for row in imod_transforms(record))


def tlt_text(record: Record) -> str:
    return "".join(f"{angle:10.4f}\n" for angle in record.geometry.angles_deg)
