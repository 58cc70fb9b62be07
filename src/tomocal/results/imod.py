"""IMOD's .tlt and .xf files, and the commands that use them."""

import shlex
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.record import Record

_READ_BY_IMOD = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".tif", ".tiff")


def imod_transforms(record: Record) -> NDArray[np.float64]:
    """A row A11 A12 A21 A22 DX DY for each view, mapping raw to aligned: p′ = A(p − c) + D + c.

    p = (x, y) as IMOD reads the file, and c is the middle of the input's whole image. IMOD wants
    the axis along y in the middle. A is never a reflection.
    """
    geometry, frame = record.geometry, record.imod_frame
    upright, signs = geometry.upright_matrices(), frame.aligned_signs
    off_centre = geometry.centre_px - (geometry.columns - 1) / 2
    picked_middle = record.first_row + ((geometry.rows or 1) - record.input_rows) / 2
    displaced = np.stack([off_centre + geometry.shift_u_px, picked_middle + geometry.shift_v_px], 1)
    shifts = [0, picked_middle] - np.einsum("vij,vj->vi", upright, displaced)
    matrices = signs[:, None] * upright @ frame.from_raw
    return np.hstack([matrices.reshape(-1, 4), signs * shifts]) + 0.0


def xf_text(record: Record) -> str:
    line = " {:11.7f}" * 4 + " {:11.3f}" * 2 + "\n"
    return "".join(line.format(*row) for row in imod_transforms(record))


def tlt_text(record: Record) -> str:
    return "".join(f"{angle:10.4f}\n" for angle in record.geometry.angles_deg)


def commands_text(record: Record) -> str:
    """A shell script that makes the same tomogram with IMOD."""
    readable = Path(record.scan).suffix.lower() in _READ_BY_IMOD
    stack = shlex.quote(record.scan) if readable else "views.mrc"
    factor, size = record.binning, (record.geometry.columns, record.input_rows)
    thickness = (record.depth or record.grid.size) * factor
    left_out = ",".join(map(str, np.flatnonzero(~record.used) + 1))
    lines = [
        "#!/bin/sh",
        "# Run this in its own folder." + " First save the views as views.mrc." * (not readable),
        "set -e",
        f"newstack -input {stack} -output aligned.mrc -xform alignment.xf -bin {factor} "
        f"-size {size[0] // factor},{max(1, size[1] // factor)} -taper 1,0",
        "tilt -InputProjections aligned.mrc -OutputFile slices.mrc -TILTFILE angles.tlt "
        f"-IMAGEBINNED {factor} -FULLIMAGE {size[0]},{size[1]} -THICKNESS {thickness}"
        + f" -EXCLUDELIST2 {left_out}"
        * bool(left_out),
        "trimvol -rx slices.mrc tomogram.mrc",
    ]
    return "\n".join(lines) + "\n"
