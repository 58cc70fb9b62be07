"""Voxel-driven backprojection of upright views, a column of voxels at a time; see `volume.fdk`."""

from typing import Any

import numpy as np
from numba import prange

from tomocal.operators.cpu.compiling import compiled
from tomocal.operators.cpu.simd import OVERREAD, WIDTH, gather_pairs, load, locate, splat, store

_TILE = 16


@compiled(parallel=True, error_model="numpy")
def smear_columns(views: Any, rows: int, maps: Any, ramp: Any, volume: Any) -> None:
    """Add `views`, (view, column, row), to `volume`, (y, x, slice). `ramp` counts its slices.

    Both have their last axis padded to 16, with at least one to spare after the views' `rows`.
    """
    size, height, stride = len(volume), volume.shape[2], views.shape[2]
    tiles = (size + _TILE - 1) // _TILE
    for task in prange(tiles * tiles):
        tile: Any = np.int64(task)
        top, left = tile // tiles * _TILE, tile % tiles * _TILE
        line = np.zeros((_TILE, stride + OVERREAD), np.float32)
        parts = np.empty((_TILE, 3), np.float32)
        count = min(_TILE, size - left)
        for view in range(len(views)):
            m = maps[view]
            for y in range(top, min(top + _TILE, size)):
                for k in range(count):
                    x = left + k
                    near = 1 / (m[2, 0] + m[2, 1] * y + m[2, 2] * x)
                    place = (m[0, 0] + m[0, 1] * y + m[0, 2] * x) * near
                    first, step = (m[1, 0] + m[1, 1] * y + m[1, 2] * x) * near, m[1, 3] * near
                    parts[k, 0], parts[k, 1], parts[k, 2] = first, step, near * near
                    place = min(max(place, 0.0), views.shape[1] - 2.0)
                    at, share = (
                        (view * views.shape[1] + int(place)) * stride,
                        splat(place - int(place)),
                    )
                    lowest = int(min(max(first - 1, 0.0), rows - 1.0)) // WIDTH * WIDTH
                    highest = int(min(max(first + step * height + 3, 2.0), rows + 1.0))
                    for row in range(lowest, highest, WIDTH):
                        low = load(views, at + row)
                        mixed = low + (load(views, at + stride + row) - low) * share
                        store(line, k * line.shape[1] + row, mixed)
                for k in range(count):
                    firsts, steps, weight = (
                        splat(parts[k, 0]),
                        splat(parts[k, 1]),
                        splat(parts[k, 2]),
                    )
                    at = (y * size + left + k) * height
                    for z in range(0, height, WIDTH):
                        whole, fraction = locate(firsts + load(ramp, z) * steps, rows - 1)
                        low, high = gather_pairs(line, k * line.shape[1], whole)
                        value = low + fraction * (high - low)
                        store(volume, at + z, load(volume, at + z) + weight * value)
