"""Between a volume's planes and the facets' sheets; see `volume.facets`.

Both ways are gathers, and both find a ray's place by the same arithmetic. So the transpose is
exact, and no two threads add to one value.
"""

import triton
import triton.language as tl

from tomocal.operators.gpu.launching import kernel, own_tile
from tomocal.operators.gpu.sampling import between, located


@kernel
def gather(
    planes: tl.tensor,
    shears: tl.tensor,
    reaches: tl.tensor,
    sheets: tl.tensor,
    rows: int,
    columns: int,
    facets: int,
    height: int,
    width: int,
    MOMENT: tl.constexpr,
    IMAGES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Set the `sheets`. A plane's `rows` and `columns` have one zero before and two after them."""
    facet, i, j, exists = own_tile(facets, height, width, IMAGES, ROWS, COLUMNS)
    sheet, growth, b0, a0, slope_b, slope_a = _shear(shears + 6 * facet)
    nearest, furthest = tl.load(reaches + 2 * facet), tl.load(reaches + 2 * facet + 1)
    into_b, out_b = _inside(i + b0, slope_b + growth * i, rows)
    into_a, out_a = _inside(j + a0, slope_a + growth * j, columns)
    enters = tl.maximum(nearest, sheet + tl.maximum(into_b, into_a))
    leaves = tl.minimum(furthest, sheet + tl.minimum(out_b, out_a) + 1)
    first = tl.min(tl.where(enters < leaves, enters, furthest)).to(tl.int32)
    stop = tl.max(tl.where(enters < leaves, leaves, 0.0)).to(tl.int32)

    stride, area = columns + 3, (rows + 3) * (columns + 3)
    plane, total = planes + first.to(tl.int64) * area, tl.zeros(exists.shape, tl.float32)
    for number in range(first, stop):
        depth = number - sheet
        scale, b, a = _on_plane(depth, growth, b0, a0, slope_b, slope_a)
        row, down = located(tl.fma(i.to(tl.float32), scale, b), rows + 1)
        column, across = located(tl.fma(j.to(tl.float32), scale, a), columns + 1)
        corner = plane + (row * stride + column)
        upper = between(corner, across)
        gain = tl.where((nearest <= number) & (furthest > number), 1.0, 0.0)
        if MOMENT:
            gain = gain * depth / tl.where(gain > 0, scale, 1.0)
        total += gain * (upper + down * (between(corner + stride, across) - upper))
        plane += area
    tl.store(sheets + (facet * height + i) * width + j, total, mask=exists)


@kernel
def spread(
    sheets: tl.tensor,
    shears: tl.tensor,
    reaches: tl.tensor,
    planes: tl.tensor,
    by_plane: int,
    by_row: int,
    by_column: int,
    facets: int,
    height: int,
    width: int,
    count: int,
    rows: int,
    columns: int,
    IMAGES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Add the transpose of `gather` to the `planes`, which have those strides.

    Here it is the `sheets` that are padded, with three zeros on every side.
    """
    number, row, column, exists = own_tile(count, rows, columns, IMAGES, ROWS, COLUMNS)
    total, at = tl.zeros(exists.shape, tl.float32), number.to(tl.float32)
    down, across = row + 1.0, column + 1.0
    for _ in range(facets):
        sheet, growth, b0, a0, slope_b, slope_a = _shear(shears)
        scale, b, a = _on_plane(at - sheet, growth, b0, a0, slope_b, slope_a)
        is_seen = (at >= tl.load(reaches)) & (at < tl.load(reaches + 1))
        inverse = tl.where(is_seen, 1 / tl.where(is_seen, scale, 1.0), 0.0)
        # Of the sheet's points, these many in each direction can fall within a voxel of ours.
        taps = tl.max(tl.ceil(2 * inverse)).to(tl.int32)
        top, left = tl.floor((down - 1 - b) * inverse), tl.floor((across - 1 - a) * inverse)
        if taps <= 2:
            found = _patch(sheets, scale, top, down, b, height, left, across, a, width, 2)
        else:
            found = tl.zeros(exists.shape, tl.float32)
            for i in range(0, taps, 3):
                for j in range(0, taps, 3):
                    found += _patch(
                        sheets, scale, top + i, down, b, height, left + j, across, a, width, 3
                    )
        total += tl.where(is_seen, found, 0.0)
        sheets += (height + 6) * (width + 6)
        shears += 6
        reaches += 2
    own = planes + number * by_plane + row.to(tl.int64) * by_row + column.to(tl.int64) * by_column
    tl.store(own, tl.load(own, mask=exists) + total, mask=exists)


@triton.jit
def _shear(at: tl.tensor) -> tuple[tl.tensor, ...]:
    """With the places counted from the zero that comes before a plane."""
    b0, a0 = tl.load(at + 2) + 1, tl.load(at + 3) + 1
    return tl.load(at), tl.load(at + 1), b0, a0, tl.load(at + 4), tl.load(at + 5)


@triton.jit
def _on_plane(
    depth: tl.tensor,
    growth: tl.tensor,
    b0: tl.tensor,
    a0: tl.tensor,
    slope_b: tl.tensor,
    slope_a: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    return tl.fma(growth, depth, 1.0), tl.fma(slope_b, depth, b0), tl.fma(slope_a, depth, a0)


@triton.jit
def _inside(place: tl.tensor, slope: tl.tensor, size: int) -> tuple[tl.tensor, tl.tensor]:
    """The depths between which a ray is within the padded planes' `size`, or nearly."""
    inverse = 1 / tl.where(tl.abs(slope) < 1e-9, 1e-9, slope)
    low, high = (-1 - place) * inverse, (size + 2 - place) * inverse
    return tl.minimum(low, high), tl.maximum(low, high)


@triton.jit
def _patch(
    sheet: tl.tensor,
    scale: tl.tensor,
    top: tl.tensor,
    down: tl.tensor,
    b: tl.tensor,
    height: int,
    left: tl.tensor,
    across: tl.tensor,
    a: tl.tensor,
    width: int,
    TAPS: tl.constexpr,
) -> tl.tensor:
    """The share of the voxel (down, across) in the sheet's points that follow (top, left)."""
    row, _ = located(top + 4, height + 3)
    column, _ = located(left + 4, width + 3)
    corner, total = sheet + (row * (width + 6) + column), 0.0
    for i in tl.static_range(TAPS):
        line = 0.0
        for j in tl.static_range(TAPS):
            line += _hat(left + (j + 1), scale, a, across) * tl.load(corner + j)
        total += _hat(top + (i + 1), scale, b, down) * line
        corner += width + 6
    return total


@triton.jit
def _hat(point: tl.tensor, scale: tl.tensor, offset: tl.tensor, voxel: tl.tensor) -> tl.tensor:
    return tl.maximum(1 - tl.abs(tl.fma(point, scale, offset) - voxel), 0.0)
