"""Joseph's projector for slices, and pixel-driven backprojection; see `operators.rays`."""

import triton.language as tl

from tomocal.operators.gpu.launching import kernel, own_tile
from tomocal.operators.gpu.sampling import add_between, between, located, on_slice


@kernel
def walk(
    lines: tl.tensor,
    starts: tl.tensor,
    slopes: tl.tensor,
    by_columns: tl.tensor,
    sums: tl.tensor,
    size: int,
    slices: int,
    one: int,
    rays: int,
    DERIVATIVES: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    IMAGES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Set `sums`, (slice, 1 or 3, ray), or add them to the `lines` if `TRANSPOSED`.

    `lines` is (slice, 2, size, size + 3): the padded rows, then the padded columns.
    """
    image, _, ray, exists = own_tile(slices, one, rays, IMAGES, ROWS, COLUMNS)
    start, slope = tl.load(starts + ray), tl.load(slopes + ray)
    line = lines + (2 * image + tl.load(by_columns + ray).to(tl.int64)) * size * (size + 3)
    own = sums + image * (1 + 2 * DERIVATIVES) * rays + ray
    total = tl.load(own) if TRANSPOSED else tl.zeros(own.shape, tl.float32)
    by_start, by_slope = tl.zeros(own.shape, tl.float32), tl.zeros(own.shape, tl.float32)
    for number in range(size):
        height = number - (size - 1) * 0.5
        position = tl.fma(slope, height, start)
        whole, fraction = located(position, size + 1)
        inside = (position > 0) & (whole <= size)
        if TRANSPOSED:
            add_between(line + whole, fraction, total, exists & inside)
        elif DERIVATIVES:
            low = tl.load(line + whole)
            rise = tl.where(inside, tl.load(line + whole + 1) - low, 0.0)
            total += low + fraction * rise
            by_start += rise
            by_slope += rise * height
        else:
            total += between(line + whole, fraction)
        line += size + 3
    if not TRANSPOSED:
        tl.store(own, total, mask=exists)
    if DERIVATIVES:
        tl.store(own + rays, by_start, mask=exists)
        tl.store(own + rays + rays, by_slope, mask=exists)


@kernel
def smear_slices(
    sinograms: tl.tensor,
    maps: tl.tensor,
    images: tl.tensor,
    views: int,
    columns: int,
    slices: int,
    height: int,
    width: int,
    TAPS: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    IMAGES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Set `images` from the `sinograms`, or add to these if `TRANSPOSED`.

    `maps` is (view, 7): those of `cpu.smear_kernels`, and the gap between two columns in units of
    the interpolation's reach. At a gap of 1 that is linear interpolation, with 2 `TAPS`. Each view
    has that many zeros on both sides of its `columns`.
    """
    image, y, x, exists = own_tile(slices, height, width, IMAGES, ROWS, COLUMNS)
    own, stride = images + (image * height + y) * width + x, columns + 2 * TAPS
    view = sinograms + image * views * stride
    total = tl.load(own) if TRANSPOSED else tl.zeros(own.shape, tl.float32)
    for _ in range(views):
        near, gap = 1 / on_slice(maps + 3, y, x), tl.load(maps + 6)
        first, fraction = located(on_slice(maps, y, x) * near + TAPS // 2, columns + TAPS)
        for tap in tl.static_range(TAPS):
            weight = tl.maximum(1 - tl.abs(fraction + (TAPS // 2 - 1 - tap)) * gap, 0.0)
            if TRANSPOSED:
                share = weight * (near * near * total)
                tl.atomic_add(view + first + tap, share, mask=exists, sem="relaxed")
            else:
                total += weight * (near * near) * tl.load(view + first + tap)
        maps += 7
        view += stride
    if not TRANSPOSED:
        tl.store(own, total, mask=exists)
