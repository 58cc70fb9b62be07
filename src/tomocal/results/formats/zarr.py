"""OME-Zarr 0.4, the version that most viewers read. No chunk is shared by two slabs."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tomocal.errors import InputError, reading
from tomocal.results.stacks import Slab, StackLayout

_CHUNK_VALUES, _CHUNK_WIDTH, _COARSEST_SIDE = 2**20, 1024, 256
_UNITS = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
    "angstrom": "angstrom",
}


@dataclass(frozen=True)
class Pyramid:
    """A slab that is written is also halved, across its planes, into each coarser level."""

    path: Path
    levels: int

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return full_resolution(self.path)[key]

    def __setitem__(self, key: tuple[slice, ...], values: Slab) -> None:
        for level in range(self.levels):
            values = _halved(values) if level else values
            zarr.open_array(self.path / str(level), mode="r+", zarr_format=2)[key] = values


def create(path: Path, layout: StackLayout, step: int) -> None:
    unit = {"unit": _UNITS[layout.unit]} if layout.unit in _UNITS else {}
    shapes = _level_shapes(layout)
    multiscale = {
        "version": "0.4",
        "name": path.stem,
        "axes": [{"name": name, "type": "space"} | unit for name in "zyx"[-len(shapes[0]) :]],
        "datasets": [_placement(layout, level) for level in range(len(shapes))],
    }
    attributes = {
        "multiscales": [multiscale],
        **(layout.levels.attributes if layout.levels else {}),
    }
    group = zarr.create_group(path, zarr_format=2, overwrite=True, attributes=attributes)
    for level, shape in enumerate(shapes):
        group.create_array(
            str(level),
            shape=shape,
            dtype=layout.dtype,
            chunks=tuple(map(min, shape, _chunk(layout, step))),
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors=None,  # Noisy floats hardly shrink.
            fill_value=0,
        )


def writable(path: Path, layout: StackLayout) -> Pyramid:
    return Pyramid(path, len(_level_shapes(layout)))


def full_resolution(path: Path) -> Any:
    if not path.is_dir():
        raise InputError(f"{path} does not exist, or is not the folder that was saved.")
    with reading(path):
        array: Any = zarr.open_array(path / "0", mode="r", zarr_format=2)
    # One of the codecs that a file may name is pickle, which runs code.
    if array.filters or array.compressors:
        raise InputError(f"{path} is compressed or filtered, so it was replaced after saving.")
    return array


def _level_shapes(layout: StackLayout) -> list[tuple[int, ...]]:
    shapes = [layout.stored_shape]
    while layout.slab_axis == 0 and min(shapes[-1][-2:]) > _COARSEST_SIDE:
        *depth, height, width = shapes[-1]
        shapes.append((*depth, math.ceil(height / 2), math.ceil(width / 2)))
    return shapes


def _placement(layout: StackLayout, level: int) -> dict[str, Any]:
    spacing = np.array(layout.spacing)[layout.stored_axes]
    scale = spacing * np.array([1, 2**level, 2**level])[-len(spacing) :]
    steps = [
        {"type": "scale", "scale": scale.tolist()},
        {"type": "translation", "translation": ((scale - spacing) / 2).tolist()},
    ]
    return {"path": str(level), "coordinateTransformations": steps}


def _chunk(layout: StackLayout, step: int) -> list[int]:
    slow, fast = (axis for axis in range(3) if axis != layout.slab_axis)
    depth, width = min(step, layout.shape[layout.slab_axis]), min(_CHUNK_WIDTH, layout.shape[fast])
    sides = {layout.slab_axis: depth, fast: width, slow: max(1, _CHUNK_VALUES // (depth * width))}
    return [sides[axis] for axis in layout.stored_axes]


def _halved(values: Slab) -> Slab:
    odd = [(0, size % 2) for size in values.shape[-2:]]
    even = np.pad(np.asarray(values, np.float32), [(0, 0)] * (values.ndim - 2) + odd, mode="edge")
    pairs = even[..., ::2, :] + even[..., 1::2, :]
    means = (pairs[..., ::2] + pairs[..., 1::2]) / 4
    return np.asarray(means if values.dtype.kind == "f" else np.rint(means), values.dtype)
