"""HDF5 with the values in /data."""

from pathlib import Path

import h5py

from tomocal.results.formats.contiguous import mapped, reserve
from tomocal.results.stacks import StackLayout
from tomocal.scans import units
from tomocal.scans.mapped import MappedArray


def create(path: Path, layout: StackLayout, step: int) -> None:
    # Placed at once and then written past the library, so that a kill cannot damage its tables.
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", layout.stored_shape, layout.dtype, dcpl=options)
        data.attrs["pixel_size"] = layout.spacing[-1]
        data.attrs["length_unit"] = layout.unit or "pixel"
        data.attrs.update(layout.levels.attributes if layout.levels else {})
        if layout.unit:
            data.attrs["element_size_um"] = [
                units.convert(s, layout.unit, "um") for s in layout.spacing
            ]
    reserve(path)


def writable(path: Path, layout: StackLayout) -> MappedArray:
    with h5py.File(path, "r") as file:
        return mapped(path, file["data"].id.get_offset(), layout)
