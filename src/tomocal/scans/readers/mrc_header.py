"""What MRC headers say beyond MRC2014: the sign of bytes, the order of rows, and angles."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.scans.angles.axis_angle import axis_angle_in

IMOD_STAMP = 1146047817
_OLD_FEI_FLOATS, _FEI_HAS_AXIS = 32, 1 << 12
# The bytes per view that each of SerialEM's flags announces; the first is 100 × the tilt.
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)


def is_from_imod(header: Any) -> bool:
    return _spare(header, 152, "i4") == IMOD_STAMP


def is_y_inverted(header: Any) -> bool:
    """Whether IMOD turns the rows over as it reads them."""
    early_fei = header.exttyp in (b"FEI1", b"FEI2") and header.nversion == 20140
    return not is_from_imod(header) and bool(early_fei or header.mapr == -2)


def axis_angle(header: Any, fei: Any) -> float | None:
    """As IMOD counts it. `fei` is an FEI1 or FEI2 extended header, which counts the other way."""
    if fei is not None and len(fei) and fei["Bitmask 1"][0] & _FEI_HAS_AXIS:
        degrees = float(fei["Tilt axis angle"][0])
        if abs(degrees) <= 360:
            return -degrees
    return axis_angle_in(header.label.tobytes().decode("latin-1"))


def bytes_are_signed(header: Any, sample: Callable[[], NDArray[np.uint8]]) -> bool:
    """Mode 0 has meant both. IMOD's flag decides, then the stated range, then a `sample` image."""
    if is_from_imod(header):
        return bool(_spare(header, 156, "i4") & 1)
    low, high = float(header.dmin), float(header.dmax)
    if low < high and (low < 0 or high >= 128):
        return -low > max(high - 128, 0)
    image = sample()
    if image.max() < 128:
        return False
    # The wrong reading jumps by 256 wherever the values cross its limit.
    unsigned, signed = (np.abs(np.diff(image.view(t).astype(int))).sum() for t in ("u1", "i1"))
    return bool(header.nversion >= 20140 if signed == unsigned else signed < unsigned)


def tilts_and_pixel_size(header: Any, extended: bytes) -> tuple[NDArray[Any] | None, float]:
    """From an extended header older than FEI1: the angles, if any, and the size in metres or 0."""
    views, order = int(header.nz), header.mode.dtype.byteorder
    integers, reals = _spare(header, 128, "i2"), _spare(header, 130, "i2")
    if integers < 0 or reals <= 0:
        return None, 0.0
    announced = sum(size for bit, size in enumerate(_SERIALEM_BYTES) if reals >> bit & 1)
    if header.exttyp == b"SERI" or (announced == integers and reals < 2 ** len(_SERIALEM_BYTES)):
        if reals & 1 and 2 * views <= integers * views <= len(extended):
            return np.ndarray(views, f"{order}i2", extended, strides=(integers,)) / 100, 0.0
    elif 4 * (integers + reals) * views <= len(extended):
        table = np.frombuffer(extended, f"{order}f4", views * (integers + reals)).reshape(views, -1)
        if (np.abs(table[:, integers]) <= 360).all():
            is_fei = (integers, reals) == (0, _OLD_FEI_FLOATS)
            return table[:, integers], float(table[0, 11]) if is_fei else 0.0
    return None, 0.0


def _spare(header: Any, offset: int, kind: str) -> int:
    """A header field that mrcfile does not name."""
    dtype = np.dtype(kind).newbyteorder(header.mode.dtype.byteorder)
    return int(np.frombuffer(header.tobytes(), dtype, count=1, offset=offset)[0])
