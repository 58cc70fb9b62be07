"""MRC, mode 2."""

import math
from pathlib import Path

import mrcfile
import numpy as np

from tomocal.results.formats.contiguous import mapped, reserve
from tomocal.results.stacks import SLAB_VALUES, StackLayout
from tomocal.scans import units
from tomocal.scans.mapped import MappedArray


def create(path: Path, layout: StackLayout, step: int) -> None:
    with mrcfile.new_mmap(path, layout.stored_shape, mrc_mode=2, overwrite=True) as mrc:
        if layout.slab_axis and not layout.flat:
            mrc.set_image_stack()
        if layout.unit:
            mrc.voxel_size = tuple(
                units.convert(layout.spacing[a], layout.unit, "angstrom")
                for a in layout.order[::-1]
            )
    reserve(path)


def writable(path: Path, layout: StackLayout) -> MappedArray:
    with mrcfile.open(path, header_only=True) as mrc:
        return mapped(path, mrc.header.nbytes, layout)


def write_statistics(path: Path, layout: StackLayout) -> None:
    """Viewers set their contrast from these."""
    stored = writable(path, layout)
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
