"""The same scanner, with a narrower or a wider detector."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.scan import ScanGeometry


def on_columns(geometry: ScanGeometry, columns: range) -> ScanGeometry:
    """Of only these `columns`, which may go on past the detector's ends. Each keeps its rays.

    >>> on_columns(ScanGeometry([0], columns=9), range(-2, 6)).centre_px
    6.0
    """
    return replace(
        geometry,
        columns=len(columns),
        centre_px=geometry.centre_px - columns.start,
        column_offsets_px=at_columns(geometry.column_offsets_px, columns),
        lens=geometry.lens and geometry.lens.moved(columns=-columns.start),
    )


def at_columns(values: NDArray[np.float64], columns: range) -> NDArray[np.float64]:
    """Past each end, the value there goes on."""
    return values.take(np.array(columns), mode="clip")


def whole_detector(columns: range, width: int) -> range:
    """All `width` columns, counted from the first of the picked `columns`."""
    return range(-columns.start, width - columns.start)
