"""Between a volume's planes and the facets' sheets; see `volume.facets`.

`planes` is (plane, b, a) and `sheets` is (facet, a, b), each with rows padded to 16. `shears` holds
each facet's `Facets.shears`, and `shapes` its sheet's size in (b, a).
"""

import math
from typing import Any

import numpy as np
from numba import prange

from tomocal.operators.cpu.compiling import compiled
from tomocal.operators.cpu.simd import WIDTH, load, splat, store
from tomocal.operators.cpu.simd_blocks import transpose_block
from tomocal.operators.volume.facets import LEAST_SCALE

_STRIP = 8
_MOST_TAPS = math.ceil(2 / LEAST_SCALE)


@compiled(inline="always")
def _scratch(planes: Any, sheets: Any) -> Any:
    longest = max(max(planes.shape[1:]), max(sheets.shape[1:])) + WIDTH
    taps = (2, _MOST_TAPS, longest)
    lines = np.empty((2, WIDTH * longest), np.float32)
    return np.empty(taps, np.int32), np.empty(taps, np.float32), lines[0], lines[1]


@compiled(inline="always")
def _reached(scale: float, offset: float, reach: float, sources: int, targets: int) -> Any:
    first = max(0, math.floor((-reach - offset) / scale) + 1)
    return first, min(targets, math.ceil((sources - 1 + reach - offset) / scale))


@compiled(fastmath=True)
def _tabulate(
    places: Any,
    weights: Any,
    side: int,
    first: int,
    count: int,
    line: tuple[float, float, float, float],
    taps: int,
    sources: int,
) -> None:
    scale, offset, reach, gain = line
    for tap in range(taps):
        own_places, own_weights = places[side, tap], weights[side, tap]
        for target in range(np.int32(count)):
            position = np.int32(first + target) * scale + offset
            place = np.floor(position - reach) + (1.0 + tap)
            kept = min(max(place, 0.0), sources - 1.0)
            weight = max(0.0, 1.0 - abs(place - position) / reach) * gain
            own_places[target] = np.int32(kept)
            own_weights[target] = weight if kept == place else 0.0


@compiled()
def _add_resampled(
    source: Any, sizes: Any, target: Any, counts: Any, mapping: Any, scratch: Any
) -> None:
    """target[j, i] += gain · Σ hat(r − scale·i − down) · hat(c − scale·j − across) · source[r, c].

    The hats end at `reach`. 16 values of i are done at a time, and turned between the two passes so
    that each runs along memory.
    """
    scale, down, across, reach, gain = mapping
    places, weights, lines, turned = scratch
    low, high = _reached(scale, down, reach, sizes[0], counts[0])
    first, stop = _reached(scale, across, reach, sizes[1], counts[1])
    if low >= high or first >= stop:
        return
    low, taps = low - low % WIDTH, max(2, math.ceil(2 * reach))
    count, rows = high - low + (low - high) % WIDTH, stop - first
    _tabulate(places, weights, 0, low, count, (scale, down, reach, gain), taps, sizes[0])
    _tabulate(places, weights, 1, first, rows, (scale, across, reach, 1.0), taps, sizes[1])
    left = places[1, 0, 0] - places[1, 0, 0] % WIDTH
    width = places[1, taps - 1, rows - 1] + 1 - left
    width += -width % WIDTH
    stride, target_stride = source.shape[1], target.shape[1]
    near, far, near_weights, far_weights = places[1, 0], places[1, 1], weights[1, 0], weights[1, 1]
    for block in range(0, count, WIDTH):
        for lane in range(WIDTH):
            i, line = block + lane, lane * width
            one, other = places[0, 0, i] * stride + left, places[0, 1, i] * stride + left
            share, rest = splat(weights[0, 0, i]), splat(weights[0, 1, i])
            for at in range(0, width, WIDTH):
                mixed = load(source, one + at) * share + load(source, other + at) * rest
                store(lines, line + at, mixed)
            for tap in range(2, taps):
                one, share = places[0, tap, i] * stride + left, splat(weights[0, tap, i])
                for at in range(0, width, WIDTH):
                    store(lines, line + at, load(lines, line + at) + load(source, one + at) * share)
        for at in range(0, width, 8):
            transpose_block(lines, at, width, turned, at * WIDTH, WIDTH)
            transpose_block(lines, 8 * width + at, width, turned, at * WIDTH + 8, WIDTH)
        corner = first * target_stride + low + block
        for j in range(rows):
            at = corner + j * target_stride
            mixed = load(target, at) + load(turned, (near[j] - left) * WIDTH) * near_weights[j]
            mixed = mixed + load(turned, (far[j] - left) * WIDTH) * far_weights[j]
            for tap in range(2, taps):
                mixed = (
                    mixed + load(turned, (places[1, tap, j] - left) * WIDTH) * weights[1, tap, j]
                )
            store(target, at, mixed)


@compiled(inline="always")
def _on_plane(shear: Any, plane: int) -> Any:
    depth = plane - shear[0]
    return depth, 1 + shear[1] * depth, shear[2] + shear[4] * depth, shear[3] + shear[5] * depth


@compiled(parallel=True)
def gather(
    planes: Any, sizes: Any, shears: Any, shapes: Any, moment: bool, threads: int, sheets: Any
) -> None:
    """Add the planes to each sheet; for the `moment`, each times its depth over its scale."""
    for thread in prange(threads):
        scratch = _scratch(planes, sheets)
        for top in range(0, len(planes), _STRIP):
            for facet in range(np.int64(thread), len(sheets), threads):
                for plane in range(top, min(top + _STRIP, len(planes))):
                    depth, scale, b, a = _on_plane(shears[facet], plane)
                    if scale >= LEAST_SCALE:
                        mapping = scale, b, a, 1.0, depth / scale if moment else 1.0
                        counts = shapes[facet, 0], shapes[facet, 1]
                        _add_resampled(
                            planes[plane], sizes, sheets[facet], counts, mapping, scratch
                        )


@compiled(parallel=True)
def spread(sheets: Any, sizes: Any, shears: Any, shapes: Any, threads: int, planes: Any) -> None:
    """The transpose of `gather`."""
    strip = max(1, min(_STRIP, len(planes) // threads))
    for thread in prange(threads):
        scratch, counts = _scratch(planes, sheets), (sizes[1], sizes[0])
        for top in range(np.int64(thread) * strip, len(planes), threads * strip):
            for facet in range(len(sheets)):
                for plane in range(top, min(top + strip, len(planes))):
                    _, scale, b, a = _on_plane(shears[facet], plane)
                    if scale >= LEAST_SCALE:
                        mapping = 1 / scale, -a / scale, -b / scale, 1 / scale, 1.0
                        own = shapes[facet, 1], shapes[facet, 0]
                        _add_resampled(sheets[facet], own, planes[plane], counts, mapping, scratch)
