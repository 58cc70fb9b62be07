"""From the views to the facets' sheets and back, and from filtered views to the voxels."""

import triton
import triton.language as tl

from tomocal.operators.gpu.launching import kernel, own_tile
from tomocal.operators.gpu.sampling import add_between, between, located, on_slice


@kernel
def warp(
    sheets: tl.tensor,
    spans: tl.tensor,
    warps: tl.tensor,
    shears: tl.tensor,
    shapes: tl.tensor,
    places: tl.tensor,
    cubics: tl.tensor,
    views: tl.tensor,
    height: int,
    width: int,
    facets: int,
    rows: int,
    columns: int,
    TRANSPOSED: tl.constexpr,
    IMAGES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Set the facets' pixels from their sheets, or add them to the sheets if `TRANSPOSED`.

    `places` are those of the columns, and `cubics` is a `cubic_basis` for b and one for a.
    """
    facet, row, column, exists = own_tile(facets, rows, columns, IMAGES, ROWS, COLUMNS)
    span, shear, place = spans + 3 * facet, shears + 6 * facet, tl.load(places + column)
    exists = exists & (column >= tl.load(span + 1)) & (column < tl.load(span + 2))
    inverse = 1 / tl.where(exists, _affine(warps + 9 * facet + 6, place, row), 1.0)
    b = _affine(warps + 9 * facet, place, row) * inverse
    a = _affine(warps + 9 * facet + 3, place, row) * inverse
    inside = exists & (b >= 1) & (b < tl.load(shapes + 2 * facet) - 2)
    inside = inside & (a >= 1) & (a < tl.load(shapes + 2 * facet + 1) - 2)
    growth = tl.load(shear + 1)
    slope_b, slope_a = tl.load(shear + 4) + growth * b, tl.load(shear + 5) + growth * a
    length = tl.sqrt(1 + slope_b * slope_b + slope_a * slope_a)
    top, down = located(b, height)
    left, across = located(a, width)
    corner = sheets + (facet * height + top - 1) * width + left - 1
    own = views + (tl.load(span).to(tl.int64) * rows + row) * columns + column
    total = tl.load(own) * length if TRANSPOSED else tl.zeros(own.shape, tl.float32)
    for i in tl.static_range(4):
        along_b = _cubic(cubics + i, down)
        for j in tl.static_range(4):
            at, weight = corner + (i * width + j), along_b * _cubic(cubics + 16 + j, across)
            if TRANSPOSED:
                tl.atomic_add(at, weight * total, mask=inside, sem="relaxed")
            else:
                total += weight * tl.load(at, mask=inside, other=0.0)
    if not TRANSPOSED:
        tl.store(own, total * length, mask=inside)


@kernel
def smear_volume(
    views: tl.tensor,
    maps: tl.tensor,
    volume: tl.tensor,
    count: int,
    rows: int,
    columns: int,
    size: int,
    one: int,
    slices: int,
    pixels: int,
    TRANSPOSED: tl.constexpr,
    IMAGES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Add the `views` to the `volume`, or the other way if `TRANSPOSED`; see `volume.fdk`.

    A view's `columns` have one zero before and two after them, and its `rows` one after them.
    """
    _, z, pixel, exists = own_tile(one, slices, pixels, IMAGES, ROWS, COLUMNS)
    own, y, x = volume + z.to(tl.int64) * pixels + pixel, pixel // size, pixel % size
    total, stride = tl.load(own, mask=exists, other=0.0), columns + 3
    for _view in range(count):
        near = 1 / on_slice(maps + 8, y, x)
        column, across = located(on_slice(maps, y, x) * near, columns + 1)
        row, down = located((on_slice(maps + 4, y, x) + tl.load(maps + 7) * z) * near, rows - 1)
        corner = views + (row * stride + column)
        if TRANSPOSED:
            value = total * near * near
            add_between(corner, across, value - down * value, exists)
            add_between(corner + stride, across, down * value, exists)
        else:
            upper = between(corner, across)
            total += near * near * (upper + down * (between(corner + stride, across) - upper))
        maps += 12
        views += (rows + 1) * stride
    if not TRANSPOSED:
        tl.store(own, total, mask=exists)


@triton.jit
def _affine(at: tl.tensor, column: tl.tensor, row: tl.tensor) -> tl.tensor:
    return tl.fma(tl.load(at), column, tl.fma(tl.load(at + 1), row.to(tl.float32), tl.load(at + 2)))


@triton.jit
def _cubic(at: tl.tensor, fraction: tl.tensor) -> tl.tensor:
    square = (tl.load(at + 12) * fraction + tl.load(at + 8)) * fraction + tl.load(at + 4)
    return square * fraction + tl.load(at)
