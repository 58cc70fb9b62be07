"""TIFF as ImageJ writes it."""

from pathlib import Path

import tifffile

from tomocal.results.formats.contiguous import mapped, reserve
from tomocal.results.stacks import StackLayout
from tomocal.scans.mapped import MappedArray

_ADDRESSABLE_BYTES = 2**32 - 2**26


def create(path: Path, layout: StackLayout, step: int) -> None:
    depth, _, width = layout.spacing
    shape = layout.stored_shape
    metadata = {"axes": "ZYX"[-len(shape) :], "spacing": depth, "unit": layout.unit or "pixel"}
    if levels := layout.levels:  # ImageJ's calibration by a straight line.
        unit = f"1/{layout.unit or 'pixel'}"
        metadata |= {"cf": 0, "c0": levels.offset, "c1": levels.scale, "vunit": unit}
    tifffile.imwrite(
        path,
        shape=shape,
        dtype=layout.dtype,
        byteorder="<",
        imagej=True,
        # Plain ImageJ has no BigTIFF. Past 4 GB it lists the first image, and the rest follow it.
        truncate=layout.size_bytes > _ADDRESSABLE_BYTES,
        metadata=metadata,
        photometric="minisblack",
        resolution=(1 / width, 1 / width),
    )
    reserve(path)


def writable(path: Path, layout: StackLayout) -> MappedArray:
    with tifffile.TiffFile(path) as file:
        return mapped(path, file.pages.first.dataoffsets[0], layout)
