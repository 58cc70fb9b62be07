"""The same scanner, read out with larger detector pixels."""

import math
from dataclasses import replace

from tomocal.geometry.rows import in_place, on_other_rows
from tomocal.geometry.scan import ScanGeometry


def binned_rows(rows: int, factor: int) -> tuple[slice, int]:
    """The middle rows that fill whole bins, and the height of a bin."""
    height = min(factor, rows)
    first = rows % height // 2
    return slice(first, first + rows // height * height), height


def recentred(geometry: ScanGeometry, rows: int, in_3d: bool = False) -> ScanGeometry:
    """With leftover rows dropped, or put back. An odd one is the last, and moves their middle.

    Slices go with the rows, but the object stays where it is `in_3d`, or where rays cross slices.
    """
    if not (change := rows - (geometry.rows or 1)):
        return geometry
    moved = math.copysign(change % 2 / 2, change)
    if in_3d or geometry.crosses_slices:
        return in_place(geometry, rows, moved)
    return on_other_rows(geometry, rows, moved)


def bin_geometry(
    geometry: ScanGeometry, factor: int, bin_rows: bool = True, in_3d: bool = False
) -> ScanGeometry:
    """The geometry after averaging `factor` columns (and rows). Leftover last columns are dropped.

    >>> bin_geometry(ScanGeometry([0], columns=9), 2).centre_px
    1.75
    """
    columns = geometry.columns // factor
    rows, height = geometry.rows, 1
    if rows is not None and bin_rows:
        height = binned_rows(rows, factor)[1]
        rows //= height
        geometry = recentred(geometry, rows * height, in_3d)
    offsets = geometry.column_offsets_px[: columns * factor].reshape(columns, factor).mean(axis=1)
    return replace(
        geometry,
        columns=columns,
        rows=rows,
        pixel_size=geometry.pixel_size * factor,
        centre_px=(geometry.centre_px - (factor - 1) / 2) / factor,
        shift_u_px=geometry.shift_u_px / factor,
        shift_v_px=geometry.shift_v_px / height,
        column_offsets_px=offsets / factor,
        lens=geometry.lens and geometry.lens.binned(factor),
    )
