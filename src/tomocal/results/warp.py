"""The files that Warp's `ts_import_alignments` reads. M works from what Warp has imported."""

import numpy as np
from numpy.typing import NDArray

from tomocal.record import Record
from tomocal.results.imod import placements, transforms_text

# Warp leaves out every view whose angle is this near to a listed one.
_SAME_ANGLE_DEG = 0.2


def xf_text(record: Record) -> str:
    """A row for each view that stays. Warp takes every matrix for a pure rotation."""
    turns_deg, offsets = placements(record)
    cos, sin = np.cos(np.deg2rad(turns_deg)), np.sin(np.deg2rad(turns_deg))
    matrices = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    # Its images have their middle at pixel N/2, and IMOD's at (N − 1)/2.
    shifts = -np.einsum("vij,vj->vi", matrices, offsets - 0.5)
    return transforms_text(np.hstack([matrices.reshape(-1, 4), shifts])[~_is_cut(record)])


def cut_views_text(record: Record) -> str:
    """The views left out, by the angles that Warp has for them."""
    return "".join(f"{angle:.2f}\n" for angle in record.nominal.angles_deg[~record.used])


def _is_cut(record: Record) -> NDArray[np.bool_]:
    """In Warp's own precision, since it counts the rows."""
    angles = record.nominal.angles_deg.round(2).astype(np.float32)
    is_cut = np.zeros(angles.size, bool)
    for listed in angles[~record.used]:
        is_cut |= np.abs(angles - listed).astype(float) < _SAME_ANGLE_DEG
    return is_cut
