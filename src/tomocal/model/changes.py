"""What a small value of a block does to a geometry, by finite differences of its `apply`."""

from dataclasses import replace

import numpy as np

from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.sampling import spread
from tomocal.geometry.scan import PER_VIEW
from tomocal.geometry.vectors import space_rays
from tomocal.model.block import Array, RayBlock

_STEP, _VIEWS = 1e-6, 16
_FIELDS = *PER_VIEW, "centre_px", "axis_tilt_deg", "lean_deg", "column_offsets_px"


def field_changes(block: RayBlock, geometry: ScanGeometry) -> dict[str, Array]:
    """The derivative of each field that changes."""

    def fields(one: ScanGeometry) -> dict[str, Array]:
        distance = np.float64(one.fan.source_detector if one.fan else 0)
        plain = {name: np.asarray(getattr(one, name)) for name in _FIELDS}
        plain |= {"source_detector": np.asarray(distance), "detector_axes": one.axes()}
        return plain | {"lens": _undistorted(one, *np.indices((2, 2)) * one.columns)}

    before, after = fields(geometry), fields(_nudged(block, geometry))
    return {n: change / _STEP for n in before if (change := after[n] - before[n]).any()}


def ray_changes(block: RayBlock, geometry: ScanGeometry) -> Array:
    """The derivative of `space_rays`."""
    return (space_rays(_nudged(block, geometry)) - space_rays(geometry)) / _STEP


def lens_changes(block: RayBlock, geometry: ScanGeometry, columns: Array, rows: Array) -> Array:
    """The derivative of the [column, row] at which these pixels look."""
    before, after = (
        _undistorted(one, columns, rows) for one in (geometry, _nudged(block, geometry))
    )
    return (after - before) / _STEP


def _undistorted(geometry: ScanGeometry, columns: Array, rows: Array) -> Array:
    lens = geometry.lens
    return np.array(
        lens.undistorted(columns, rows, geometry.pixel_aspect) if lens else (columns, rows)
    )


def largest_move_px(block: RayBlock, geometry: ScanGeometry, radius_px: float) -> float:
    """How far a unit of `block` moves the picture of a ball around the origin."""
    few = geometry.select_views(spread(geometry.views, _VIEWS))
    beam = few.fan and ConeBeam(**vars(few.fan))
    geometry = replace(few, rows=few.rows or 1, fan=beam, height=0 * few.height)
    ways = np.delete(np.indices((3, 3, 3)).reshape(3, -1) - 1, 13, axis=1)
    points = ways / np.linalg.norm(ways, axis=0) * radius_px * geometry.pixel_size_at_axis
    nudged = _nudged(block, geometry)
    straight = replace(nudged, column_offsets_px=geometry.column_offsets_px)
    moves = pixels_of(straight, points) - pixels_of(geometry, points)
    bends = nudged.column_offsets_px - geometry.column_offsets_px
    return float(np.abs(moves).max() + np.abs(bends).max()) / _STEP


def _nudged(block: RayBlock, geometry: ScanGeometry) -> ScanGeometry:
    return block.apply(geometry, np.full(geometry.views, _STEP) if block.per_view else _STEP)
