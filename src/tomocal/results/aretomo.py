"""AreTomo's .aln file."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.landmarks import Array, plate_moves
from tomocal.record import Record
from tomocal.results.imod import imod_transforms, picked_middle, placements, raw_size

# Along each side. AreTomo blends their shifts over about a tenth of the view.
_PATCHES = 10
_HEADING = (
    "# SEC     ROT         GMAG       TX          TY      SMEAN     SFIT    SCALE     BASE     TILT"
)


def aln_text(record: Record) -> str:
    """The views by ascending tilt, with sections counted from 0. It has no room for scales."""
    (turns, shifts), tilts = placements(record), record.geometry.angles_deg
    width, height = raw_size(record)
    order = np.argsort(tilts, kind="stable")
    lines = [
        "# AreTomo Alignment / Priims bprmMn",
        f"# RawSize = {width} {height} {len(tilts)}",
        f"# NumPatches = {_PATCHES**2 * record.geometry.has_plate_motion}",
        *(
            f"# DarkFrame =  {place:4d} {view:4d} {tilts[view]:8.2f}"
            for place, view in enumerate(order)
            if not record.used[view]
        ),
        # The tilts hold the pretilt already.
        "# AlphaOffset =     0.00",
        "# BetaOffset =     0.00",
        _HEADING,
        *(
            f"{view:5d} {turns[view]:10.4f} {1:10.5f} {shifts[view, 0]:10.3f} "
            f"{shifts[view, 1]:10.3f} {1:8.2f} {1:8.2f} {1:8.2f} {0:8.2f} {tilts[view]:9.3f}"
            for view in order[record.used[order]]
        ),
    ]
    if record.geometry.has_plate_motion:
        lines += ["# Local Alignment", *_local_lines(record, order[record.used[order]], shifts)]
    return "\n".join(lines) + "\n"


def _local_lines(record: Record, views: NDArray[np.intp], shifts: Array) -> Iterator[str]:
    """Each patch's place from where a raw view shows the tomogram's middle, and its own shift."""
    geometry, transforms = record.geometry, imod_transforms(record)
    line = (np.arange(_PATCHES) + 0.5) / _PATCHES - 0.5
    raw = np.stack(np.meshgrid(line, line)).reshape(2, -1) * np.c_[list(raw_size(record))]
    matrices, signs = transforms[:, :4].reshape(-1, 2, 2), record.imod_frame.aligned_signs[:, None]
    across, along = (signs * (matrices @ raw + transforms[:, 4:, None])).swapaxes(0, 1)[:, :, None]
    moves = plate_moves(geometry, across, along - picked_middle(record))[:, :, 0].swapaxes(0, 1)
    in_raw = np.linalg.solve(matrices, signs * moves)
    for section, view in enumerate(views):
        for patch, numbers in enumerate(np.vstack([raw - shifts[view, :, None], in_raw[view]]).T):
            yield f"{section:4d} {patch:3d} " + "".join(f"{one:9.2f} " for one in numbers) + " 1.0"
