"""The same scanner, read out with larger detector pixels."""

from dataclasses import replace

from tomocal.geometry.scan import ScanGeometry


def binned_rows(rows: int, factor: int) -> tuple[slice, int]:
    """The middle rows that fill whole bins, and the height of a bin."""
    height = min(factor, rows)
    first = rows % height // 2
    return slice(first, first + rows // height * height), height


def bin_geometry(
    geometry: ScanGeometry, factor: int, bin_rows: bool = True, in_3d: bool = False
) -> ScanGeometry:
    """The geometry after averaging `factor` columns (and rows). Leftover last columns are dropped.

    Slices go with the rows, so the half row by which their middle may move counts only `in_3d`, or
    where rays cross slices.

    >>> bin_geometry(ScanGeometry([0], columns=9), 2).centre_px
    1.75
    """
    columns = geometry.columns // factor
    rows, height, lowered = geometry.rows, 1, 0.0
    if rows is not None and bin_rows:
        height = binned_rows(rows, factor)[1]
        lowered = rows % height % 2 / 2 * (in_3d or geometry.crosses_slices)
        rows //= height
    offsets = geometry.column_offsets_px[: columns * factor].reshape(columns, factor).mean(axis=1)
    return replace(
        geometry,
        columns=columns,
        rows=rows,
        pixel_size=geometry.pixel_size * factor,
        centre_px=(geometry.centre_px - (factor - 1) / 2) / factor,
        shift_u_px=geometry.shift_u_px / factor,
        shift_v_px=(geometry.shift_v_px + lowered) / height,
        column_offsets_px=offsets / factor,
    )
