"""Scanners of any size: the two of *Differentiable Uncalibrated Imaging*, and one in 3D."""

import itertools
import math

import numpy as np

from tomocal.geometry import checks
from tomocal.geometry.grid import ImageGrid, VolumeGrid
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.scan import ConeBeam, ScanGeometry


def half_turn_scan(size: int = 128, views: int = 90) -> tuple[ScanGeometry, ImageGrid]:
    """2D parallel beam over 180°, on a detector that spans the image's diagonal.

    >>> half_turn_scan()[0].shape
    (90, 183)
    """
    return _cell_centred(ImageGrid(size), views, 0.0, 180.0, rows=None)


def tilt_series(
    size: int = 64, views: int = 60, max_tilt_deg: float = 60.0
) -> tuple[ScanGeometry, ImageGrid]:
    """3D parallel beam over ±`max_tilt_deg`, with one detector row for each slice of a cube.

    >>> tilt_series()[0].shape
    (60, 64, 93)
    """
    limit = checks.positive("max_tilt_deg", max_tilt_deg)
    return _cell_centred(ImageGrid(size), views, -limit, limit, rows=size)


def full_turn_scan(
    grid: VolumeGrid, views: int, pixel_size: float, cone: ConeBeam | None, lean_deg: float
) -> ScanGeometry:
    """A full turn in 3D, on a detector that just holds the shadow of `grid`.

    >>> full_turn_scan(VolumeGrid(64, slices=16), 90, 1.0, None, 30.0).shape
    (90, 61, 93)
    """
    angles = np.arange(checks.count("views", views)) * 360 / views
    pinhole = ScanGeometry(angles, 1, 1, pixel_size=pixel_size, fan=cone, lean_deg=lean_deg)
    halves = grid.pixel_size / 2 * np.array([grid.size, grid.size, grid.slices])
    corners = halves * list(itertools.product((-1, 1), repeat=3))
    columns, rows = (math.ceil(one) for one in np.abs(pixels_of(pinhole, corners.T)).max((0, 2)))
    return ScanGeometry(
        angles, 2 * columns + 1, 2 * rows + 1, pixel_size=pixel_size, fan=cone, lean_deg=lean_deg
    )


def _cell_centred(
    grid: ImageGrid, views: int, first_deg: float, last_deg: float, rows: int | None
) -> tuple[ScanGeometry, ImageGrid]:
    fractions = (np.arange(checks.count("views", views)) + 0.5) / views
    diagonal = grid.width * math.sqrt(2)
    columns = 2 * math.ceil(diagonal / 2) + 1
    angles = first_deg + fractions * (last_deg - first_deg)
    return ScanGeometry(angles, columns, rows, pixel_size=diagonal / columns), grid
