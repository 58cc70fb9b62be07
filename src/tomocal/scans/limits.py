"""Size limits, checked against a file's header before its data are read."""

import math
from collections.abc import Sequence
from pathlib import Path

from tomocal.errors import InputError

MAX_VIEWS = 100_000
MAX_DETECTOR_SIDE = 32_768
MAX_PLANE_VALUES = 2**28
MAX_SCAN_VALUES = 2**40
MAX_LOADED_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 32 * 2**20


def check_shape(name: str, shape: tuple[int, int, int]) -> None:
    """Refuse a (view, row, column) shape past the limits."""
    views, rows, columns = shape
    for size, limit, what in (
        (views, MAX_VIEWS, "views"),
        (max(rows, columns), MAX_DETECTOR_SIDE, "pixels along a side of the detector"),
        (max(views, rows) * columns, MAX_PLANE_VALUES, "values in one sinogram or one view"),
        (math.prod(shape), MAX_SCAN_VALUES, "values in all"),
    ):
        if size > limit:
            raise InputError(
                f"{name} claims a shape of {describe(shape)}, past the limit of {limit:,} {what}. "
                "If the file is not damaged, bin or split the scan."
            )
    if min(shape) < 1:
        raise InputError(f"{name} is empty: its shape is {describe(shape)}.")


def check_loadable(
    name: str, size_bytes: int, remedy: str = "Save it as HDF5, .npy or MATLAB v7.3."
) -> None:
    if size_bytes > MAX_LOADED_BYTES:
        raise InputError(
            f"{name} claims {size_bytes / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_LOADED_BYTES // 2**30} GiB for formats that must be loaded whole. {remedy}"
        )


def check_complete(path: Path, needed_bytes: int) -> None:
    if (size := path.stat().st_size) < needed_bytes:
        raise InputError(
            f"{path} is truncated or damaged: its header needs {needed_bytes:,} bytes, "
            f"but the file ends at {size:,}. Copy it again."
        )


def describe(shape: Sequence[int]) -> str:
    return " × ".join(str(size) for size in shape)
