"""MRC. Its bytes are signed, so they are stored less 128, as IMOD does."""

import math
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from numpy.typing import NDArray

from tomocal.results.formats.contiguous import mapped, reserve
from tomocal.results.stacks import SLAB_VALUES, StackLayout
from tomocal.scans import units
from tomocal.scans.mapped import MappedArray
from tomocal.scans.readers.mrc_header import IMOD_STAMP

_MODES = {"uint8": 0, "float32": 2, "uint16": 6}


@dataclass(frozen=True)
class _Lowered:
    stored: MappedArray

    def __setitem__(self, key: tuple[slice, ...], values: NDArray[np.uint8]) -> None:
        self.stored[key] = (values ^ 128).view("i1")


def create(path: Path, layout: StackLayout, step: int) -> None:
    mode = _MODES[layout.dtype.name]
    with mrcfile.new_mmap(path, layout.stored_shape, mrc_mode=mode, overwrite=True) as mrc:
        if mode == 0:  # IMOD's stamp and its flag for signed bytes, at byte 152.
            mrc.header.extra2 = struct.pack("<40xii36x", IMOD_STAMP, 1)
        if levels := layout.levels:
            stored = "(stored + 128)" if mode == 0 else "stored"
            mrc.add_label(f"value = {levels.offset:.9g} + {levels.scale:.9g} * {stored}")
        if layout.slab_axis and not layout.flat:
            mrc.set_image_stack()
        if layout.unit:
            mrc.voxel_size = tuple(
                units.convert(layout.spacing[a], layout.unit, "angstrom")
                for a in layout.order[::-1]
            )
    reserve(path)


def writable(path: Path, layout: StackLayout) -> Any:
    stored = _as_stored(path, layout)
    return _Lowered(stored) if stored.dtype == np.int8 else stored


def _as_stored(path: Path, layout: StackLayout) -> MappedArray:
    with mrcfile.open(path, header_only=True) as mrc:
        dtype = mrcfile.utils.data_dtype_from_header(mrc.header)
        return replace(mapped(path, mrc.header.nbytes, layout), dtype=dtype)


def write_statistics(path: Path, layout: StackLayout) -> None:
    """Viewers set their contrast from these."""
    stored = _as_stored(path, layout)
    rest = (slice(None),) * (len(stored.shape) - 1)
    step = max(1, SLAB_VALUES // math.prod(stored.shape[1:]))
    low, high, total, squares = np.inf, -np.inf, 0.0, 0.0
    for start in range(0, stored.shape[0], step):
        slab = stored[(slice(start, start + step), *rest)].astype(np.float64).ravel()
        low, high = min(low, slab.min()), max(high, slab.max())
        total, squares = total + slab.sum(), squares + float(slab @ slab)
    count = math.prod(stored.shape)
    with mrcfile.mmap(path, "r+") as mrc:
        mrc.header.dmin, mrc.header.dmax, mrc.header.dmean = low, high, total / count
        mrc.header.rms = math.sqrt(max(squares / count - (total / count) ** 2, 0))
