"""IMOD's .tlt and .xf files, and the commands that use them."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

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
    upright, signs = geometry.flips[:, None] * geometry.upright_matrices(), frame.aligned_signs
    off_centre = geometry.centre_px - (geometry.columns - 1) / 2
    middle = picked_middle(record)
    displaced = np.stack([off_centre + geometry.shift_u_px, middle + geometry.shift_v_px], 1)
    shifts = [0, middle] - np.einsum("vij,vj->vi", upright, displaced)
    matrices = signs[:, None] * upright @ frame.from_raw
    return np.hstack([matrices.reshape(-1, 4), signs * shifts]) + 0.0


def placements(record: Record) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each raw view's axis angle, and how far from its middle it shows the tomogram's: (x, y)."""
    transforms = imod_transforms(record)
    matrices = transforms[:, :4].reshape(-1, 2, 2)
    turns = np.unwrap(-np.rad2deg(np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])), period=360)
    offsets: NDArray[Any] = -np.linalg.solve(matrices, transforms[:, 4:, None])[..., 0]
    return turns, offsets


def raw_size(record: Record) -> tuple[int, int]:
    """The input's (width, height)."""
    across, along = record.geometry.columns, record.input_rows
    return (along, across) if record.axis == "horizontal" else (across, along)


def xf_text(record: Record) -> str:
    return transforms_text(imod_transforms(record))


def transforms_text(transforms: NDArray[np.float64]) -> str:
    line = " {:11.7f}" * 4 + " {:11.3f}" * 2 + "\n"
    return "".join(line.format(*row) for row in transforms)


def tlt_text(record: Record) -> str:
    return "".join(f"{angle:10.4f}\n" for angle in record.geometry.angles_deg)


def commands_text(record: Record) -> str:
    """A shell script that makes the same tomogram with IMOD."""
    readable = Path(record.scan).suffix.lower() in _READ_BY_IMOD
    stack = shlex.quote(record.scan) if readable else "views.mrc"
    geometry, factor = record.geometry, record.binning
    size = len(record.picked_columns or range(geometry.columns)), geometry.rows or 1
    middle = picked_middle(record) + record.binned_middle_px
    offset = record.imod_frame.aligned_signs[1] * middle + 0.0
    thickness = (record.depth or record.grid.size) * factor
    left_out = ",".join(map(str, np.flatnonzero(~record.used) + 1))
    lines = [
        "#!/bin/sh",
        "# Run this in its own folder." + " First save the views as views.mrc." * (not readable),
        *['echo "These commands leave out the out-of-plane tilts in geometry.csv."']
        * replace(geometry, motion=None).crosses_slices,
        *['echo "These commands leave out the motion of the specimen."'] * bool(geometry.motion),
        "set -e",
        f"newstack -input {stack} -output aligned.mrc -xform alignment.xf -bin {factor} "
        f"-size {size[0] // factor},{max(1, size[1] // factor)} -offset 0,{offset:g} -taper 1,0",
        "tilt -InputProjections aligned.mrc -OutputFile slices.mrc -TILTFILE angles.tlt "
        f"-IMAGEBINNED {factor} -FULLIMAGE {size[0]},{size[1]} -THICKNESS {thickness}"
        + _contrast(record)
        + f" -EXCLUDELIST2 {left_out}" * bool(left_out),
        "trimvol -rx slices.mrc tomogram.mrc",
    ]
    return "\n".join(lines) + "\n"


def picked_middle(record: Record) -> float:
    """From the middle of the input's rows."""
    return record.first_row + ((record.geometry.rows or 1) - record.input_rows) / 2


def _contrast(record: Record) -> str:
    """What makes dense matter bright, as it is in our image."""
    if record.signal in ("counts", "transmission"):
        return f" -LOG {0.0 - record.dark_level:g} -SCALE 0,-1"
    return " -SCALE 0,-1" * (record.signal == "inverted")
