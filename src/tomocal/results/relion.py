"""The alignment columns of a tilt series' STAR file in RELION 5."""

import re

import numpy as np
from scipy.spatial.transform import Rotation

from tomocal.record import Record
from tomocal.results.imod import placements, raw_size
from tomocal.scans import units

_LABELS = "NominalStageTiltAngle", "XTilt", "YTilt", "ZRot", "XShiftAngst", "YShiftAngst"


def star_text(record: Record, series: str) -> str:
    """A row for each view used. RELION turns the specimen about X, Y and Z, and then shifts it."""
    geometry, (turns_deg, offsets) = record.geometry, placements(record)
    nods_deg = record.imod_frame.aligned_signs.prod() * geometry.nod_deg
    ours = np.column_stack([turns_deg, nods_deg, geometry.angles_deg])
    theirs = Rotation.from_euler("ZXY", ours, degrees=True).as_euler("xyz", degrees=True)
    # Its images have their middle at the whole pixel N // 2.
    size = np.array(raw_size(record))
    pixel = units.convert(geometry.pixel_size, str(record.length_unit), "angstrom")
    shifts = pixel * (offsets + (size - 1) / 2 - size // 2)
    rows = np.column_stack([record.nominal.angles_deg, theirs, shifts])[record.used].round(6) + 0.0
    lines = [
        "# version 50001\n",
        "data_" + re.sub(r"[\s#]", "_", series) + "\n",
        "loop_",
        *(f"_rlnTomo{label} #{number}" for number, label in enumerate(_LABELS, start=1)),
        *(" ".join(f"{value:14.6f}" for value in row) for row in rows),
    ]
    return "\n".join(lines) + "\n"
