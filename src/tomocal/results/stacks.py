"""Float32 stacks in TIFF, HDF5 or MRC files, written and read a slab at a time."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans import ScanSettings, units
from tomocal.scans.mapped import MappedArray
from tomocal.scans.readers import read_scan

Slab = NDArray[np.float32]

SUFFIXES = {"tiff": ".tif", "hdf5": ".h5", "mrc": ".mrc"}
_ALIASES = {"tif": "tiff", "h5": "hdf5"}
_FLOAT = np.dtype("<f4")
_SLAB_VALUES = 2**24
_CLASSIC_TIFF_BYTES = 2**32 - 2**26


@dataclass(frozen=True)
class StackLayout:
    """`shape` is cut into slabs along `slab_axis`; `spacing` is in `unit`, per axis.

    A file drops the slab axis of a `flat` stack, which holds one slice or one sinogram.
    """

    shape: tuple[int, int, int]
    slab_axis: int
    flat: bool
    spacing: tuple[float, float, float]
    unit: str | None

    @property
    def size_bytes(self) -> int:
        return math.prod(self.shape) * _FLOAT.itemsize

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.stored_axes)

    @property
    def stored_axes(self) -> list[int]:
        return [axis for axis in range(3) if not (self.flat and axis == self.slab_axis)]

    def key(self, start: int, stop: int) -> tuple[slice, ...]:
        parts = [slice(start, stop) if a == self.slab_axis else slice(None) for a in range(3)]
        return tuple(parts[axis] for axis in self.stored_axes)

    def fill(self, target: Any, slabs: Iterable[Slab]) -> None:
        start = 0
        for slab in slabs:
            stop = start + slab.shape[self.slab_axis]
            target[self.key(start, stop)] = slab.squeeze(self.slab_axis) if self.flat else slab
            start = stop
        if start != self.shape[self.slab_axis]:
            raise RuntimeError(f"Got {start} planes of a stack of shape {self.shape}.")


def suffix_of(format: str) -> str:
    if (suffix := SUFFIXES.get(_ALIASES.get(str(format), str(format)))) is None:
        raise InputError(f"format cannot be {format!r}. Choose from: {', '.join(SUFFIXES)}.")
    return suffix


def write_stack(path: Path, layout: StackLayout, slabs: Iterable[Slab]) -> None:
    with _create(path, layout) as target:
        layout.fill(target, slabs)
    if path.suffix == ".mrc":
        _write_mrc_statistics(path, target)


def read_stack(path: Path, layout: StackLayout) -> Iterator[Slab]:
    stored = _open(path)
    if [n for n in stored.shape if n > 1] != [n for n in layout.shape if n > 1]:
        raise InputError(
            f"{path} has shape {stored.shape}, not {layout.stored_shape}: it was replaced."
        )
    planes = layout.shape[layout.slab_axis]
    if tuple(stored.shape) != layout.shape:
        yield np.asarray(stored[tuple(slice(None) for _ in stored.shape)], "f4").reshape(
            layout.shape
        )
        return
    step = max(1, _SLAB_VALUES * planes // math.prod(layout.shape))
    for start in range(0, planes, step):
        yield np.asarray(stored[layout.key(start, start + step)], "f4")


def _open(path: Path) -> Any:
    return read_scan(path, ScanSettings(), is_scan=False).frames.stored


def _create(path: Path, layout: StackLayout) -> AbstractContextManager[Any]:
    return {".tif": _create_tiff, ".h5": _create_hdf5, ".mrc": _create_mrc}[path.suffix](
        path, layout
    )


@contextmanager
def _create_hdf5(path: Path, layout: StackLayout) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", layout.stored_shape, _FLOAT)
        data.attrs["pixel_size"] = layout.spacing[-1]
        data.attrs["length_unit"] = layout.unit or "pixel"
        if layout.unit:
            data.attrs["element_size_um"] = [
                units.convert(s, layout.unit, "um") for s in layout.spacing
            ]
        yield data


@contextmanager
def _create_tiff(path: Path, layout: StackLayout) -> Iterator[MappedArray]:
    import tifffile

    depth, _, width = layout.spacing
    unit = layout.unit or "pixel"
    shape = layout.stored_shape
    # ImageJ's own description carries the unit, and is also understood in a BigTIFF.
    description = tifffile.imagej_description(
        shape, axes="ZYX"[-len(shape) :], spacing=depth, unit=unit
    )
    placed = tifffile.imwrite(
        path,
        shape=shape,
        bigtiff=layout.size_bytes > _CLASSIC_TIFF_BYTES,
        description=description,
        metadata=None,
        resolutionunit="NONE",
        returnoffset=True,
        dtype=_FLOAT,
        byteorder="<",
        photometric="minisblack",
        resolution=(1 / width, 1 / width),
    )
    assert placed is not None
    yield _reserved(MappedArray(path, placed[0], shape, _FLOAT))


@contextmanager
def _create_mrc(path: Path, layout: StackLayout) -> Iterator[MappedArray]:
    import mrcfile

    with mrcfile.new_mmap(path, layout.stored_shape, mrc_mode=2) as mrc:
        if layout.slab_axis and not layout.flat:
            mrc.set_image_stack()
        if layout.unit:
            mrc.voxel_size = tuple(
                units.convert(s, layout.unit, "angstrom") for s in layout.spacing[::-1]
            )
        stored = MappedArray(path, mrc.header.nbytes, layout.stored_shape, mrc.data.dtype)
    yield _reserved(stored)


def _reserved(stored: MappedArray) -> MappedArray:
    """Claim the disk space now: running out under a memory map kills the process."""
    if hasattr(os, "posix_fallocate"):
        with stored.path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, stored.end)
    return stored


def _write_mrc_statistics(path: Path, stored: MappedArray) -> None:
    """Viewers set their contrast from these."""
    import mrcfile

    rest = (slice(None),) * (len(stored.shape) - 1)
    step = max(1, _SLAB_VALUES // math.prod(stored.shape[1:]))
    low, high, total, squares = np.inf, -np.inf, 0.0, 0.0
    for start in range(0, stored.shape[0], step):
        slab = stored[(slice(start, start + step), *rest)].astype(np.float64).ravel()
        low, high = min(low, slab.min()), max(high, slab.max())
        total, squares = total + slab.sum(), squares + float(slab @ slab)
    count = math.prod(stored.shape)
    with mrcfile.mmap(path, "r+") as mrc:
        mrc.header.dmin, mrc.header.dmax, mrc.header.dmean = low, high, total / count
        mrc.header.rms = math.sqrt(max(squares / count - (total / count) ** 2, 0))
