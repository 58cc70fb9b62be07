"""A scan's rays in the form that Joseph's method walks them.

A ray crosses the image line by line (rows if it is steep, else columns). On line i it meets
position start + slope·(i − c), where the image is interpolated linearly. Lines carry one zero
before and two after them, so positions clamped into [0, size + 1] need no further test.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.vectors import ray_lines
from tomocal.operators import transfers

BLOCK = 16
LINE_PADDING = 3
_STEEPEST_SLOPE = 4.0

Floats = NDArray[np.float32]


class RayTables(NamedTuple):
    """Each is (view, column)."""

    start: Tensor
    slope: Tensor
    step_length: Tensor
    start_per_offset: Tensor
    """∂start/∂t, which the other geometry derivatives follow from."""
    offset: Tensor
    by_column: Tensor
    """1 if the ray walks columns, and 0 if rows."""


@dataclass(frozen=True, eq=False)
class Rays:
    """Rays in blocks of 16 neighbours that walk the same way."""

    size: int
    columns: int
    tables: Floats
    """(field of `RayTables`, view, padded column)."""
    walks: NDArray[np.int32]
    """(block, 3): whether it walks columns, its first line, and one past its last."""
    regular: NDArray[np.float64] | None
    """(view, 4) for even parallel rays at least half a pixel apart: whether they walk columns,
    the first ray's start, the slope, and the spacing of the starts."""
    _copies: dict[tuple[torch.device, torch.dtype], RayTables] = field(default_factory=dict)

    @property
    def start(self) -> Floats:
        return self.tables[0]

    @property
    def slope(self) -> Floats:
        return self.tables[1]

    def beside(self, like: Tensor) -> RayTables:
        """The tables on the device of `like`, where they then stay."""
        # Half precision cannot hold a position.
        device, dtype = like.device, torch.promote_types(like.dtype, torch.float32)
        if (device, dtype) not in self._copies:
            tables = np.ascontiguousarray(self.tables[..., : self.columns])
            self._copies[device, dtype] = RayTables(*transfers.beside(like, tables, dtype))
        return self._copies[device, dtype]


def trace(geometry: ScanGeometry, grid: ImageGrid) -> Rays:
    if geometry.fan and geometry.fan.source_origin <= grid.width / np.sqrt(2):
        raise InputError(
            f"The source, {geometry.fan.source_origin:g} from the axis, lies inside the image, "
            f"which is {grid.width:g} wide. Give the distances and the pixel size in one unit."
        )
    angles, offsets = (_in_blocks(values) for values in ray_lines(geometry))
    cos, sin = np.cos(angles), np.sin(angles)
    by_column = np.abs(sin).sum(-1, keepdims=True) > np.abs(cos).sum(-1, keepdims=True)
    pivot = np.where(by_column, -sin, cos)
    slope = np.where(by_column, -cos, sin) / pivot
    if np.abs(slope).max() > _STEEPEST_SLOPE:
        raise InputError("The fan is too wide for so few columns; check pixel size and distances.")
    middle = (grid.size - 1) / 2
    start_per_offset = 1 / (pivot * grid.pixel_size)
    start = middle + 1 + offsets * start_per_offset

    # The lines on which a block's rays are inside the image, with one to spare for rounding.
    safe_slope = np.where(np.abs(slope) < 1e-9, 1e-9, slope)
    crossings = middle + np.stack([-start, grid.size + 1 - start]) / safe_slope
    first = np.clip(crossings.min(axis=(0, -1)) - 1, 0, grid.size)
    stop = np.clip(crossings.max(axis=(0, -1)) + 2, 0, grid.size)
    walks = np.stack([np.broadcast_to(by_column[..., 0], first.shape), first, stop], axis=-1)

    regular = None
    if geometry.fan is None and geometry.columns > 1:
        spacing = np.diff(start.reshape(geometry.views, -1)[:, : geometry.columns])
        if np.ptp(spacing[0]) < 1e-9 and np.abs(spacing[:, 0]).min() >= 0.5:
            firsts = [values[:, 0, 0] for values in (by_column, start, slope)]
            regular = np.stack([*firsts, spacing[:, 0]], axis=1)

    step_length = grid.pixel_size / np.abs(pivot)
    tables = np.empty((len(RayTables._fields), *start.shape), np.float32)
    for index, table in enumerate(
        (start, slope, step_length, start_per_offset, offsets, by_column)
    ):
        tables[index] = table
    return Rays(
        size=grid.size,
        columns=geometry.columns,
        tables=tables.reshape(len(tables), geometry.views, -1),
        walks=walks.astype(np.int32).reshape(-1, 3),
        regular=regular,
    )


def _in_blocks(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """(view, column) → (view, block, 16). One value per view stays one."""
    if values.shape[1] == 1:
        return values[:, :, None].repeat(BLOCK, axis=2)
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % BLOCK)), mode="edge")
    return padded.reshape(len(values), -1, BLOCK)
