"""Between a volume's planes and the facets' sheets; see `volume.facets`.

`planes` is (plane, b, a) and `sheets` is (facet, b, a). In the one that is read, each row needs 16
zeros before and after it. `shears` holds each facet's `Facets.shears`, and `shapes` its sheet's
size in (b, a).
"""

import math
from typing import Any

import numpy as np
from numba import prange

from tomocal.operators.cpu.compiling import compiled
from tomocal.operators.cpu.simd import WIDTH, load, positive, store
from tomocal.operators.cpu.simd_blocks import HALF, halves, load_halves
from tomocal.operators.volume.facets import LEAST_SCALE

_STRIP = 8
_LANES = np.arange(WIDTH, dtype=np.float32) % HALF


@compiled(inline="always")
def _scratch(planes: Any, sheets: Any) -> Any:
    rows = max(planes.shape[1], sheets.shape[1])
    return np.empty(rows, np.int32), np.empty((4, rows), np.float32)


@compiled(inline="always")
def _reached(scale: float, offset: float, reach: float, sources: int, targets: int) -> Any:
    first = max(0, math.floor((-reach - offset) / scale) + 1)
    return first, min(targets, math.ceil((sources - 1 + reach - offset) / scale))


@compiled(inline="always")
def _band(position: float, scale: float, reach: float) -> Any:
    """Where the first of 8 neighbouring targets starts to read, and how far all 8 have to go on."""
    drift = (HALF - 1) * (scale - 1)
    first = math.floor(position + min(drift, 0.0) - reach) + 1
    return first, math.ceil(position + max(drift, 0.0) + reach) - first


@compiled(inline="always")
def _hats(away: Any, reach: float) -> Any:
    """The weights of four neighbouring columns, the first of which is that far `away`."""
    return _hat(away, reach), _hat(away + 1, reach), _hat(away + 2, reach), _hat(away + 3, reach)


@compiled(inline="always")
def _hat(away: Any, reach: float) -> Any:
    return positive(1.0 - (positive(away) + positive(0.0 - away)) * (1 / reach))


@compiled(inline="always")
def _along_row(sources: Any, row: int, band: Any) -> Any:
    left, right, last, weights, taps = band
    start = min(max(row, 0), last) * sources.shape[2]
    left, right = left + start, right + start
    mixed = load_halves(sources, left, right) * weights[0]
    mixed = mixed + load_halves(sources, left + 1, right + 1) * weights[1]
    if taps > 2:
        mixed = mixed + load_halves(sources, left + 2, right + 2) * weights[2]
    if taps > 3:
        mixed = mixed + load_halves(sources, left + 3, right + 3) * weights[3]
    return mixed


@compiled(inline="always")
def _add_columns(sources: Any, band: Any, rows: Any, tall: bool, targets: Any, at: int) -> None:
    """Two rows of the source, or three if `tall`, stay in registers while they are needed."""
    places, shares, count = rows
    row = places[0]
    near = _along_row(sources, row, band)
    middle = far = _along_row(sources, row + 1, band)
    if tall:
        far = _along_row(sources, row + 2, band)
    for i in range(count):
        while row < places[i]:
            row += 1
            near, middle, far = middle, far, _along_row(sources, row + 1 + tall, band)
            middle = middle if tall else far
        mixed = load(targets, at) + near * shares[0, i] + middle * shares[1, i]
        store(targets, at, mixed + far * shares[2, i] if tall else mixed)
        at += targets.shape[2]


@compiled(inline="always")
def _tabulate(rows: Any, line: Any, skipped: int, sources: int) -> None:
    """Each target row's first source row after the `skipped` ones, and the shares of three."""
    (places, shares, count), (scale, down, reach, gain) = rows, line
    for i in range(count):
        position = np.int32(i) * scale + down
        place = np.floor(position - reach) + (1.0 + skipped)
        places[i], shares[3, i] = np.int32(place), place - position
    for tap in range(2 + (reach > 1)):
        for i in range(count):
            away = abs(shares[3, i] + np.float32(tap)) * np.float32(1 / reach)
            share = max(np.float32(0), np.float32(1) - away) * np.float32(gain)
            inside = np.uint32(places[i] + np.int32(tap)) < np.uint32(sources)
            shares[tap, i] = share if inside else np.float32(0)


@compiled(fastmath=True, error_model="numpy")
def _add_resampled(
    sources: Any,
    source: int,
    sizes: Any,
    targets: Any,
    target: int,
    counts: Any,
    mapping: Any,
    scratch: Any,
) -> None:
    """target[i, j] += gain · Σ hat(r − scale·i − down) · hat(c − scale·j − across) · source[r, c].

    The hats end at `reach`. The scale is near 1, so 8 neighbouring values of j draw on nearly the
    same run of c, and a few shifted loads serve them all. Other scales take several passes.
    """
    scale, down, across, reach, gain = mapping
    low, high = _reached(scale, down, reach, sizes[0], counts[0])
    first, stop = _reached(scale, across, reach, sizes[1], counts[1])
    corner, rows = source * sources.shape[1] * sources.shape[2], (*scratch, high - low)
    drifts = load(_LANES, 0) * (1 - scale)
    for skipped in range(0, math.ceil(2 * reach) * (low < high), 3):
        _tabulate(rows, (scale, down + low * scale, reach, gain), skipped, sizes[0])
        for j in range(first - first % HALF, stop, WIDTH):
            one, other = j * scale + across, (j + HALF) * scale + across
            (left, some), (right, more) = _band(one, scale, reach), _band(other, scale, reach)
            away, taps = drifts + halves(left - one, right - other), max(some, more)
            at = (target * targets.shape[1] + low) * targets.shape[2] + j
            for tap in range(0, taps, 4):
                band = (
                    corner + min(max(left + tap, -WIDTH), sizes[1]),
                    corner + min(max(right + tap, -WIDTH), sizes[1]),
                    sizes[0] - 1,
                    _hats(away + tap, reach),
                    taps - tap,
                )
                if reach > 1:
                    _add_columns(sources, band, rows, True, targets, at)
                else:
                    _add_columns(sources, band, rows, False, targets, at)


@compiled(inline="always")
def _on_plane(shears: Any, facet: int, plane: int) -> Any:
    depth = plane - shears[facet, 0]
    b, a = shears[facet, 2] + shears[facet, 4] * depth, shears[facet, 3] + shears[facet, 5] * depth
    return depth, 1 + shears[facet, 1] * depth, b, a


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
                    depth, scale, b, a = _on_plane(shears, facet, plane)
                    if scale >= LEAST_SCALE:
                        mapping = scale, b, a, 1.0, depth / scale if moment else 1.0
                        own = shapes[facet, 0], shapes[facet, 1]
                        _add_resampled(planes, plane, sizes, sheets, facet, own, mapping, scratch)


@compiled(parallel=True)
def spread(sheets: Any, sizes: Any, shears: Any, shapes: Any, threads: int, planes: Any) -> None:
    """The transpose of `gather`."""
    strip = max(1, min(_STRIP, len(planes) // threads))
    for thread in prange(threads):
        scratch = _scratch(planes, sheets)
        for top in range(np.int64(thread) * strip, len(planes), threads * strip):
            for facet in range(len(sheets)):
                for plane in range(top, min(top + strip, len(planes))):
                    _, scale, b, a = _on_plane(shears, facet, plane)
                    if scale >= LEAST_SCALE:
                        mapping = 1 / scale, -b / scale, -a / scale, 1 / scale, 1.0
                        own = shapes[facet, 0], shapes[facet, 1]
                        _add_resampled(sheets, facet, own, planes, plane, sizes, mapping, scratch)
