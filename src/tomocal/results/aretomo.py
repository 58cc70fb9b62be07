"""AreTomo's .aln file."""

import numpy as np

from tomocal.record import Record
from tomocal.results.imod import imod_transforms

_HEADING = (
    "# SEC     ROT         GMAG       TX          TY      SMEAN     SFIT    SCALE     BASE     TILT"
)


def aln_text(record: Record) -> str:
    """The views by ascending tilt, with sections counted from 0. It has no room for scales."""
    transforms, tilts = imod_transforms(record), record.geometry.angles_deg
    matrices = transforms[:, :4].reshape(-1, 2, 2)
    turns = np.unwrap(-np.rad2deg(np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])), period=360)
    shifts = -np.linalg.solve(matrices, transforms[:, 4:, None])[..., 0]
    size = record.geometry.columns, record.input_rows
    width, height = size[::-1] if record.axis == "horizontal" else size
    order = np.argsort(tilts, kind="stable")
    lines = [
        "# AreTomo Alignment / Priims bprmMn",
        f"# RawSize = {width} {height} {len(tilts)}",
        "# NumPatches = 0",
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
    return "\n".join(lines) + "\n"
