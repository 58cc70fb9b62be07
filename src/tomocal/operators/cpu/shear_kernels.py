"""Between a volume's planes and the facets' sheets; see `volume.facets`.

`planes` is (plane, b, a) and `sheets` is (facet, b, a). In the one that is read, each row needs 16
zeros before and after it. `shears` holds each facet's `Facets.shears`, and `shapes` its sheet's
size in (b, a).
"""

import math
from typing import Any

import numpy as np
from numba import prange

from tomocal.operators.cpu.compiling import compiled, compiled_leaf
from tomocal.operators.cpu.simd import WIDTH, load, positive, store
from tomocal.operators.cpu.simd_blocks import HALF, halves, load_halves
from tomocal.operators.volume.facets import LEAST_SCALE

_STRIP = 8
# A target row draws on at most so many source rows in one pass.
_ROWS = 3
_LANES = np.arange(WIDTH, dtype=np.float32) % HALF


@compiled(inline="always")
def _scratch(planes: Any, sheets: Any) -> Any:
    rows = max(planes.shape[1], sheets.shape[1])
    room = np.zeros((rows + 2 * _ROWS + 1) * WIDTH, np.float32)
    aligned = room[-np.int64(room.ctypes.data) // room.itemsize % WIDTH :]
    return np.empty(rows, np.int32), np.empty((_ROWS + 1, rows), np.float32), aligned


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
def _along_rows(sources: Any, band: Any, taps: int, line: Any) -> None:
    """Resample some rows of the source into `line`, which is one vector wide."""
    (left, right, weights, top, bottom), stride = band, sources.shape[2]
    left, right = left + top * stride, right + top * stride
    for row in range(top, bottom):
        mixed = load_halves(sources, left, right) * weights[0]
        mixed = mixed + load_halves(sources, left + 1, right + 1) * weights[1]
        if taps > 2:
            mixed = mixed + load_halves(sources, left + 2, right + 2) * weights[2]
        if taps > 3:
            mixed = mixed + load_halves(sources, left + 3, right + 3) * weights[3]
        store(line, (row + _ROWS) * WIDTH, mixed)
        left, right = left + stride, right + stride


@compiled(inline="always")
def _add_columns(line: Any, rows: Any, tall: bool, targets: Any, at: int) -> None:
    """Each target row draws on two rows of the `line`, or on three if `tall`."""
    places, shares, count = rows
    for i in range(count):
        place = (np.int64(places[i]) + _ROWS) * WIDTH
        mixed = load(targets, at) + load(line, place) * shares[0, i]
        mixed = mixed + load(line, place + WIDTH) * shares[1, i]
        if tall:
            mixed = mixed + load(line, place + 2 * WIDTH) * shares[2, i]
        store(targets, at, mixed)
        at += targets.shape[2]


@compiled(inline="always")
def _tabulate(rows: Any, mapping: Any, skipped: int, sources: int) -> None:
    """Each target row's first source row after the `skipped` ones, and the shares of three."""
    (places, shares, count), (scale, down, reach, gain) = rows, mapping
    for i in range(count):
        position = np.int32(i) * scale + down
        place = np.floor(position - reach) + (1.0 + skipped)
        places[i], shares[3, i] = np.int32(min(max(place, -_ROWS), sources)), place - position
    for tap in range(2 + (reach > 1)):
        for i in range(count):
            away = abs(shares[3, i] + np.float32(tap)) * np.float32(1 / reach)
            share = max(np.float32(0), np.float32(1) - away) * np.float32(gain)
            inside = np.uint32(places[i] + np.int32(tap)) < np.uint32(sources)
            shares[tap, i] = share if inside else np.float32(0)


@compiled_leaf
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
    (places, shares, line), corner = scratch, source * sources.shape[1] * sources.shape[2]
    rows = places, shares, high - low
    drifts = load(_LANES, 0) * (1 - scale)
    for skipped in range(0, math.ceil(2 * reach) * (low < high), _ROWS):
        _tabulate(rows, (scale, down + low * scale, reach, gain), skipped, sizes[0])
        top, bottom = max(places[0], 0), min(places[high - low - 1] + _ROWS, sizes[0])
        for j in range(first - first % HALF, stop, WIDTH):
            one, other = j * scale + across, (j + HALF) * scale + across
            (left, some), (right, more) = _band(one, scale, reach), _band(other, scale, reach)
            away, taps = drifts + halves(left - one, right - other), max(some, more)
            at = (target * targets.shape[1] + low) * targets.shape[2] + j
            for tap in range(0, taps, 4):
                band = (
                    corner + min(max(left + tap, -WIDTH), sizes[1]),
                    corner + min(max(right + tap, -WIDTH), sizes[1]),
                    _hats(away + tap, reach),
                    top,
                    bottom,
                )
                # With constant arguments, each of these loops compiles without a branch.
                if taps - tap <= 2:
                    _along_rows(sources, band, 2, line)
                elif taps - tap == 3:
                    _along_rows(sources, band, 3, line)
                else:
                    _along_rows(sources, band, 4, line)
                if reach > 1:
                    _add_columns(line, rows, True, targets, at)
                else:
                    _add_columns(line, rows, False, targets, at)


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
