"""How a kernel is compiled, and how its work is cut into programs."""

import inspect
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor


class Tile(NamedTuple):
    """One program's part of a stack of images. The sides are powers of two.

    Its rows and columns are one flat axis, since Triton's releases differ in which of two axes
    they give to neighbouring threads.
    """

    images: int
    rows: int
    columns: int
    warps: int


# Where a thread has several rows and columns, it finds each one's place and weights only once.
# `gather` and `spread` were tuned on an H100.
TILES = {
    "walk": Tile(1, 1, 128, 4),
    "smear_slices": Tile(1, 16, 32, 2),
    "gather": Tile(1, 4, 64, 1),
    "spread": Tile(1, 8, 64, 1),
    "warp": Tile(1, 4, 32, 4),
    "smear_volume": Tile(1, 8, 128, 4),
}


def kernel(function: Callable[..., None]) -> Any:
    """Compiled once for all sizes and addresses, so the code that was checked is what serves."""
    parameters = inspect.signature(function).parameters.values()
    varying = [one.name for one in parameters if one.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


def launch(kernel: Any, shape: tuple[int, ...], first: Tensor, *others: Any, **flags: int) -> None:
    """Over a stack of images of that `shape`, which the kernel gets after its other arguments."""
    tile = TILES[kernel.fn.__name__]
    programs = math.prod(map(triton.cdiv, shape, tile))
    sides = {"IMAGES": tile.images, "ROWS": tile.rows, "COLUMNS": tile.columns}
    # Triton launches on the current GPU, wherever the tensors are.
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        if programs:
            kernel[(programs,)](first, *others, *shape, **flags, **sides, num_warps=tile.warps)


@triton.jit
def own_tile(
    count: int,
    height: int,
    width: int,
    IMAGES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's image, row and column, and which of these exist. The others repeat the last.

    The same rows of all images come before the next rows. Rows run across the axis of rotation,
    so the programs that run together read one slab, which stays in the cache.
    """
    across, stacked = (width + COLUMNS - 1) // COLUMNS, (count + IMAGES - 1) // IMAGES
    program, lane = tl.program_id(0), tl.arange(0, ROWS * COLUMNS)[None, :]
    image = program // across % stacked * IMAGES + tl.arange(0, IMAGES)[:, None]
    row = program // across // stacked * ROWS + lane // COLUMNS
    column = program % across * COLUMNS + lane % COLUMNS
    exists = (image < count) & (row < height) & (column < width)
    image = tl.minimum(image, count - 1).to(tl.int64)
    return image, tl.minimum(row, height - 1), tl.minimum(column, width - 1), exists
