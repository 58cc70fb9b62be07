"""MRC stacks, plain or compressed."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans import limits, units
from tomocal.scans.files import is_compressed, unpacked
from tomocal.scans.frames import ALL, Frames, Stored
from tomocal.scans.mapped import MappedArray
from tomocal.scans.raw import Angles, AxisAngle, RawScan
from tomocal.scans.readers import mrc_header
from tomocal.scans.settings import ScanSettings

_HEADER_BYTES = 1024


@dataclass(frozen=True)
class _SignedBytes:
    """Bytes read with their sign, or `raised` by the 128 that IMOD subtracts to store them."""

    stored: Stored
    raised: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype("u1" if self.raised else "i1")

    def __getitem__(self, key: Any) -> NDArray[Any]:
        return self.stored[key] ^ 128 if self.raised else self.stored[key].view("i1")


def read_mrc(path: Path, settings: ScanSettings) -> RawScan:
    if not is_compressed(path):
        limits.check_complete(path, _HEADER_BYTES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with mrcfile.open(path, permissive=True, header_only=True) as mrc:
            header = mrc.header.copy()
            fei = mrc.indexed_extended_header if header.exttyp in (b"FEI1", b"FEI2") else None
            extended = b"" if mrc.extended_header is None else mrc.extended_header.tobytes()
    views = int(header.nz)
    frames = Frames.of(str(path), _stored(path, header, settings.signal), settings.layout)
    raw = RawScan(frames, "MRC", is_tilt_series=views > 1)
    if isinstance(frames.stored, _SignedBytes) and frames.stored.raised:
        raw.notes.append("The bytes are signed, so 128 was added to them, as IMOD does.")
    if (degrees := mrc_header.axis_angle(header, fei)) is not None:
        raw.axis_angle = AxisAngle(degrees, "the header")
    raw.y_inverted = frames.has_rows and mrc_header.is_y_inverted(header)
    if fei is not None:
        tilts, metres = fei["Alpha tilt"][:views], float(fei["Pixel size X"][0])
    else:
        tilts, metres = mrc_header.tilts_and_pixel_size(header, extended)
    if tilts is not None and tilts.size == views and np.ptp(tilts) > 0:
        raw.angles = Angles(tilts.astype(np.float64).round(4), f"the header of {path}", "degrees")
    angstroms = float(header.cella.x) / max(int(header.mx), 1)
    # A spacing of exactly 1 is what programs write when they know none.
    if 0 < angstroms < np.inf and angstroms != 1:
        raw.pixel_size, raw.length_unit = units.readable(angstroms, "angstrom")
        raw.pixel_aspect = float(header.cella.y) / max(int(header.my), 1) / angstroms or 1.0
    elif 0 < metres < 1e-3:
        raw.pixel_size, raw.length_unit = units.readable(metres, "m")
    return raw


def _stored(path: Path, header: Any, signal: str) -> Stored:
    shape = (int(header.nz), int(header.ny), int(header.nx))
    limits.check_shape(str(path), shape)
    if int(header.mode) not in (0, 1, 2, 6, 12):
        raise InputError(f"{path} has MRC mode {header.mode}. Convert it to mode 0, 1, 2, 6 or 12.")
    dtype = np.dtype("u1") if header.mode == 0 else mrcfile.utils.data_dtype_from_header(header)
    offset = _HEADER_BYTES + int(header.nsymbt)
    mapped = MappedArray(path, offset, shape[1:] if shape[0] == 1 else shape, dtype)
    stored: Stored = mapped
    if is_compressed(path):
        stored = _unpack(path, mapped)
    else:
        limits.check_complete(path, mapped.end)
    middle = (ALL, ALL) if shape[0] == 1 else (slice(shape[0] // 2, shape[0] // 2 + 1), ALL, ALL)
    if header.mode == 0 and mrc_header.bytes_are_signed(header, lambda: stored[middle]):
        # Only IMOD's stamp proves the offset, and line integrals have a zero of their own.
        return _SignedBytes(stored, mrc_header.is_from_imod(header) or signal != "line_integrals")
    return stored


def _unpack(path: Path, array: MappedArray) -> NDArray[Any]:
    """A compressed stream has no random access, so it is loaded whole."""
    limits.check_loadable(str(path), array.end, "Unpack it first.")
    with unpacked(path) as file:
        content = file.read(array.end + 1)  # Reading past the end verifies the checksum.
    if len(content) < array.end:
        raise ValueError(f"it unpacks to {len(content):,} bytes, not {array.end:,}")
    values = np.frombuffer(content, array.dtype, math.prod(array.shape), array.offset)
    return values.reshape(array.shape)
