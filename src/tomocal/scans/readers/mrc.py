"""MRC stacks, including the old headers of FEI and SerialEM."""

import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans import limits, units
from tomocal.scans.angles.mdoc import axis_in_title
from tomocal.scans.frames import Frames
from tomocal.scans.mapped import MappedArray
from tomocal.scans.raw import Angles, RawScan
from tomocal.scans.settings import ScanSettings

_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817
_OLD_FEI_FLOATS = 32


def read_mrc(path: Path, settings: ScanSettings) -> RawScan:
    limits.check_complete(path, _HEADER_BYTES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with mrcfile.open(path, permissive=True, header_only=True) as mrc:
            header = mrc.header.copy()
            modern_fei = (
                mrc.indexed_extended_header if header.exttyp in (b"FEI1", b"FEI2") else None
            )
    shape = (int(header.nz), int(header.ny), int(header.nx))
    limits.check_shape(str(path), shape)
    offset = _HEADER_BYTES + int(header.nsymbt)
    stored = MappedArray(path, offset, shape[1:] if shape[0] == 1 else shape, _dtype(path, header))
    limits.check_complete(path, stored.end)
    raw = RawScan(Frames.of(str(path), stored, settings.layout), "MRC", is_tilt_series=shape[0] > 1)
    raw.axis_hint = axis_in_title(header.label.tobytes().decode("latin-1"))
    tilts, metres = _extended_header(path, header, modern_fei)
    if tilts is not None and tilts.size == shape[0] and np.ptp(tilts) > 0:
        raw.angles = Angles(tilts.astype(np.float64).round(4), f"the header of {path}", "degrees")
    angstroms = float(header.cella.x) / max(int(header.mx), 1)
    # A spacing of exactly 1 is what programs write when they know none.
    if 0 < angstroms < np.inf and angstroms != 1:
        raw.pixel_size, raw.length_unit = units.readable(angstroms, "angstrom")
    elif 0 < metres < 1e-3:
        raw.pixel_size, raw.length_unit = units.readable(metres, "m")
    return raw


def _spare(header: Any, offset: int, kind: str) -> int:
    """A header field that mrcfile does not name."""
    dtype = np.dtype(kind).newbyteorder(header.mode.dtype.byteorder)
    return int(np.frombuffer(header.tobytes(), dtype, count=1, offset=offset)[0])


def _dtype(path: Path, header: Any) -> np.dtype[Any]:
    if int(header.mode) not in (0, 1, 2, 6, 12):
        raise InputError(f"{path} has MRC mode {header.mode}. Convert it to mode 0, 1, 2, 6 or 12.")
    if header.mode == 0:
        # Bytes were unsigned before MRC2014, and IMOD flags which it wrote.
        from_imod = _spare(header, 152, "i4") == _IMOD_STAMP
        signed = _spare(header, 156, "i4") & 1 if from_imod else header.nversion >= 20140
        return np.dtype("i1" if signed else "u1")
    return mrcfile.utils.data_dtype_from_header(header)


def _extended_header(path: Path, header: Any, modern_fei: Any) -> tuple[NDArray[Any] | None, float]:
    """The tilt angles, if any, and the pixel size in metres or 0."""
    views, order = int(header.nz), header.mode.dtype.byteorder
    if modern_fei is not None:
        return modern_fei["Alpha tilt"][:views], float(modern_fei["Pixel size X"][0])
    integers, reals = _spare(header, 128, "i2"), _spare(header, 130, "i2")
    if (integers, reals) == (0, _OLD_FEI_FLOATS) and header.nsymbt >= 4 * reals * views:
        table = np.fromfile(path, f"{order}f4", views * reals, offset=_HEADER_BYTES)
        return table[::reals], float(table[11])
    # SerialEM gives the bytes per view, and flags whose lowest bit announces 100 × the tilt.
    if header.exttyp == b"SERI" and reals & 1 and 0 < integers * views <= header.nsymbt:
        table = np.fromfile(path, f"{order}i2", views * integers // 2, offset=_HEADER_BYTES)
        return table[:: integers // 2] / 100, 0.0
    return None, 0.0
