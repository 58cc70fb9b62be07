"""The same scanner, seen through other rows of its detector."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.scan import ScanGeometry


def corrected_rows(geometry: ScanGeometry) -> int:
    """Pixels that are taller than wide need more rows once they are square."""
    rows = geometry.rows or 1
    return rows + 2 * max(0, round(rows * (geometry.pixel_aspect - 1) / 2))


def in_place(
    geometry: ScanGeometry, rows: int | None, moved: float | NDArray[np.floating]
) -> ScanGeometry:
    """`on_other_rows` with the origin where it was. Without a lens, each view may move its own."""
    first = float(np.mean(moved)) + ((geometry.rows or 1) - (rows or 1)) / 2
    lens = geometry.lens and geometry.lens.moved(rows=-first)
    return replace(geometry, rows=rows, shift_v_px=geometry.shift_v_px - moved, lens=lens)


def on_other_rows(geometry: ScanGeometry, rows: int | None, moved: float) -> ScanGeometry:
    """For `rows` rows whose middle lies `moved` rows further on. Every pixel keeps its ray.

    A cone's origin stays level with its source. Any other follows the rows along the axis, so that
    slices still go with rows, and each view shows that move with its own roll, scale and nod.
    """
    if geometry.is_cone or geometry.travels or geometry.is_slanted or geometry.pixel_aspect != 1:
        return in_place(geometry, rows, moved)
    tilt, lean = np.deg2rad([geometry.axis_tilt_deg, geometry.lean_deg])
    turns = np.deg2rad(geometry.axis_tilt_deg + geometry.roll_deg)
    lengths = geometry.scale * np.cos(np.deg2rad(geometry.lean_deg + geometry.nod_deg))
    seen = lengths / np.cos(lean) * np.array([np.sin(turns), np.cos(turns)]) / np.cos(tilt)
    across, along = (moved * (seen - [[np.tan(tilt)], [1]])).round(9)
    return replace(
        in_place(geometry, rows, moved),
        centre_px=geometry.centre_px + moved * np.tan(tilt),
        shift_u_px=geometry.shift_u_px + across,
        shift_v_px=geometry.shift_v_px + along,
        motion=geometry.motion
        and geometry.motion.placed(
            along=-moved * geometry.pixel_size / np.cos(lean) / np.cos(tilt)
        ),
    )
