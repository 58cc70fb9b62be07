"""A geometry as ASTRA's vectors, for the projections as they were read."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.astra_import import imported_astra
from tomocal.geometry.binning import binned_rows
from tomocal.geometry.vectors import plane_vectors, space_vectors
from tomocal.record import Record

_IN_SPACE = "parallel3d_vec", "cone_vec"


def astra_kinds(geometry: ScanGeometry) -> list[str]:
    """The ASTRA geometries that describe the scan, but for a lens, the fullest first."""
    kinds = ["parallel3d_vec"] if geometry.rows is not None and geometry.fan is None else []
    kinds += ["cone_vec"] * geometry.is_cone
    if not (geometry.mixes_rows or geometry.crosses_slices):
        kinds.append("fanflat_vec" if geometry.fan else "parallel_vec")
    try:
        plane_vectors(geometry)
    except InputError:
        return []
    return kinds


def astra_vectors(record: Record, kind: str | None) -> NDArray[np.float64]:
    geometry = record.geometry
    if _checked(record, kind) not in _IN_SPACE:
        return plane_vectors(geometry)
    vectors = space_vectors(geometry)
    return vectors[:, np.r_[:6, 9:12, 6:9]] if record.axis == "horizontal" else vectors


def astra_geometry(record: Record, kind: str | None) -> tuple[dict[str, Any], dict[str, Any]]:
    astra = imported_astra("astra_geometry()")
    kind = _checked(record, kind)
    detector, volume = _arguments(record, kind)
    vectors = astra_vectors(record, kind)
    return astra.create_proj_geom(kind, *detector, vectors), astra.create_vol_geom(*volume)


def astra_text(record: Record, kind: str) -> str:
    """The vectors, under a comment with the two calls that use them."""
    detector, volume = (", ".join(map(repr, values)) for values in _arguments(record, kind))
    calls = (
        f"astra.create_proj_geom({kind!r}, {detector}, vectors)\nastra.create_vol_geom({volume})"
    )
    calls += "\nThe lens's distortion is not in these vectors." * bool(record.geometry.lens)
    calls += "\nThe object's motion is not in these vectors." * bool(record.geometry.motion)
    text = io.StringIO()
    np.savetxt(text, astra_vectors(record, kind) + 0.0, "%.12g", header=calls)
    return text.getvalue()


def _checked(record: Record, kind: str | None) -> str:
    kinds = astra_kinds(record.geometry)
    if not kinds:
        raise InputError(
            "No ASTRA geometry describes unevenly spaced columns, or a fan beam with shifts "
            "along the axis. Use the corrected projections with the calibrated angles."
        )
    if kind not in (None, *kinds):
        raise InputError(f"{kind!r} does not describe this scan. Choose from: {', '.join(kinds)}.")
    return kind or kinds[0]


def _arguments(record: Record, kind: str) -> tuple[tuple[int, ...], tuple[float, ...]]:
    geometry, grid, voxels = record.geometry, record.grid, record.voxels
    edges = voxels.y.start, voxels.y.stop, voxels.x.start, voxels.x.stop
    near, far, left, right = ((edge - grid.size / 2) * grid.pixel_size for edge in edges)
    _, depth, width = voxels.shape
    if kind not in _IN_SPACE:
        return (geometry.columns,), (depth, width, left, right, -far, -near)
    rows = geometry.rows or 1
    detector = (geometry.columns, rows) if record.axis == "horizontal" else (rows, geometry.columns)
    heights, thickness = record.slice_heights, binned_rows(rows, record.binning)[1]
    ends = heights[[0, -1]] + np.array([-0.5, 0.5]) * thickness * geometry.pixel_size_at_axis
    return detector, (depth, width, len(heights), left, right, near, far, *ends.tolist())
