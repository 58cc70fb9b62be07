"""AreTomo's .aln file."""

import numpy as np

from tomocal.record import Record
from tomocal.results.imod import placements, raw_size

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
