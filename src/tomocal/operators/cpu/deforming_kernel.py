"""A volume sampled at moved places by cubic interpolation; see `volume.deformation`."""

from typing import Any

import numpy as np
from numba import prange

from tomocal.operators.cpu.compiling import compiled, compiled_leaf
from tomocal.operators.cpu.simd_blocks import load_patch, store_patch, total
from tomocal.operators.cpu.warp_kernels import cubic_weights


@compiled(inline="always")
def _between(index: int, count: int, nodes: int) -> Any:
    place = index * (nodes - 1) / max(count - 1, 1)
    node = min(int(place), nodes - 2)
    return node, np.float32(place - node)


@compiled_leaf
def _aim(moves: Any, shape: Any, z: int, y: int, wholes: Any, parts: Any) -> None:
    """For one row of voxels, the whole and the fractional parts of the places that they read."""
    k, down = _between(z, shape[0], moves.shape[1])
    j, across = _between(y, shape[1], moves.shape[2])
    for axis in range(3):
        a, b, c, d = (
            moves[axis, k, j],
            moves[axis, k, j + 1],
            moves[axis, k + 1, j],
            moves[axis, k + 1, j + 1],
        )
        first, step = np.float32((z, y, 0)[axis]), np.float32(axis == 2)
        last, whole, part = np.float32(shape[axis] - 1), wholes[axis], parts[axis]
        for x in range(len(part)):
            near, far = a[x] + across * (b[x] - a[x]), c[x] + across * (d[x] - c[x])
            place = first + step * np.float32(np.int32(x)) + near + down * (far - near)
            place = min(max(place, np.float32(0)), last)
            whole[x] = np.int32(place)
            part[x] = place - np.float32(np.int32(place))


@compiled_leaf
def _row(padded: Any, basis: Any, wholes: Any, parts: Any, transposed: bool, voxels: Any) -> None:
    stride, apart = padded.shape[2], 4 if transposed else 1
    plane, one, half = padded.shape[1] * stride, np.float32(1), np.float32(0.5)
    # A load has to wait for the stores that it overlaps, so neighbours take turns.
    for turn in range(apart):
        for x in range(turn, len(voxels), apart):
            at, f = wholes[0, x] * plane + wholes[1, x] * stride + wholes[2, x], parts[0, x]
            weights = cubic_weights(basis, 0, parts[1, x]) * cubic_weights(basis, 4, parts[2, x])
            first, last = -half * f * (one - f) * (one - f), -half * f * f * (one - f)
            taps = first, one - f - first - first + last, f + first - last - last, last
            if transposed:
                weights = weights * voxels[x]
                for tap in taps:
                    store_patch(padded, at, stride, load_patch(padded, at, stride) + weights * tap)
                    at += plane
            else:
                mixed = load_patch(padded, at, stride) * taps[0]
                mixed = mixed + load_patch(padded, at + plane, stride) * taps[1]
                mixed = mixed + load_patch(padded, at + 2 * plane, stride) * taps[2]
                mixed = mixed + load_patch(padded, at + 3 * plane, stride) * taps[3]
                voxels[x] = total(mixed * weights)


@compiled(parallel=True)
def deform(padded: Any, moves: Any, basis: Any, band: int, transposed: bool, volume: Any) -> None:
    """Set `volume` from `padded`, or add it to that if `transposed`.

    `moves` have a node for every column. Slices that are a `band` apart must share no taps,
    since threads take every other band.
    """
    bands = (len(volume) + band - 1) // band
    for phase in range(2):
        for task in prange((bands + 1 - phase) // 2):
            top: Any = (2 * np.int64(task) + phase) * band
            count = volume.shape[2]
            wholes, parts = np.empty((3, count), np.int32), np.empty((3, count), np.float32)
            for z in range(top, min(top + band, len(volume))):
                for y in range(volume.shape[1]):
                    _aim(moves, volume.shape, z, y, wholes, parts)
                    _row(padded, basis, wholes, parts, transposed, volume[z, y])
