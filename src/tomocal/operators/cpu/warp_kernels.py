"""Between the facets' sheets, (facet, b, a), and the views; see `volume.facets`."""

from typing import Any

import numpy as np
from numba import prange

from tomocal.operators.cpu.compiling import compiled, compiled_leaf
from tomocal.operators.cpu.simd import WIDTH, load, splat
from tomocal.operators.cpu.simd_blocks import load_patch, store_patch, total


@compiled_leaf
def _aim(
    warp: Any, shear: Any, shape: Any, stride: int, columns: Any, row: int, places: Any, parts: Any
) -> None:
    """Each pixel's patch, the fractions along b and a, and its ray's length from plane to plane."""
    b0, a0, w0 = (
        warp[0, 1] * row + warp[0, 2],
        warp[1, 1] * row + warp[1, 2],
        warp[2, 1] * row + warp[2, 2],
    )
    by_b, by_a, by_w = warp[0, 0], warp[1, 0], warp[2, 0]
    spreading, slope_b, slope_a, last_b, last_a = (
        shear[1],
        shear[4],
        shear[5],
        shape[0] - 3.0,
        shape[1] - 3.0,
    )
    along_b, along_a, lengths = parts[0], parts[1], parts[2]
    for index in range(len(columns)):
        column = columns[index]
        inverse = 1 / (w0 + by_w * column)
        b, a = (b0 + by_b * column) * inverse, (a0 + by_a * column) * inverse
        whole_b, whole_a = np.floor(b), np.floor(a)
        inside = (whole_b >= 1) & (whole_b <= last_b) & (whole_a >= 1) & (whole_a <= last_a)
        places[index] = np.int32((whole_b - 1) * stride + whole_a - 1 if inside else -1.0)
        along_b[index], along_a[index] = b - whole_b, a - whole_a
        slopes = (slope_b + spreading * b) ** 2 + (slope_a + spreading * a) ** 2
        lengths[index] = np.sqrt(np.float32(1 + slopes))


@compiled(inline="always")
def cubic_weights(basis: Any, first: int, fraction: float) -> Any:
    at = splat(fraction)
    value = load(basis, (first + 3) * WIDTH) * at + load(basis, (first + 2) * WIDTH)
    return (value * at + load(basis, (first + 1) * WIDTH)) * at + load(basis, first * WIDTH)


@compiled(parallel=True)
def warp(
    sheets: Any,
    spans: Any,
    warps: Any,
    shears: Any,
    shapes: Any,
    columns: Any,
    basis: Any,
    transposed: bool,
    views: Any,
) -> None:
    """Set the facets' pixels from their sheets, or add them to the sheets if `transposed`.

    `basis` is ([b, a], power, 16): the polynomials in each fraction that weigh a 4 × 4 patch.
    """
    stride, apart = sheets.shape[2], 4 if transposed else 1
    for task in prange(len(sheets)):
        facet = np.int64(task)
        view, first, stop = spans[facet, 0], spans[facet, 1], spans[facet, 2]
        sheet, own = sheets[facet], columns[first:stop]
        places, parts = np.empty(len(own), np.int32), np.empty((3, len(own)), np.float32)
        for row in range(views.shape[1]):
            _aim(warps[facet], shears[facet], shapes[facet], stride, own, row, places, parts)
            pixels = views[view, row, first:stop]
            # A load has to wait for the stores that it overlaps, so neighbours take turns.
            for turn in range(apart):
                for index in range(turn, len(own), apart):
                    at, length = places[index], parts[2, index]
                    if at < 0:
                        continue
                    weights = cubic_weights(basis, 0, parts[0, index]) * cubic_weights(
                        basis, 4, parts[1, index]
                    )
                    patch = load_patch(sheet, at, stride)
                    if transposed:
                        store_patch(sheet, at, stride, patch + weights * (pixels[index] * length))
                    else:
                        pixels[index] = total(patch * weights) * length
