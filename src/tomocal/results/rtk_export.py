"""A cone's geometry as RTK's XML, for the projections as they were read."""

import numpy as np

from tomocal.geometry import ScanGeometry
from tomocal.geometry.rtk import rtk_of_cone
from tomocal.geometry.vectors import TO_ASTRA
from tomocal.record import Record
from tomocal.results.astra_export import astra_vectors

_SQUARE = 1e-4


def suits_rtk(geometry: ScanGeometry) -> bool:
    """Its detectors have rectangular pixels of one shape."""
    products = geometry.axes().mT @ geometry.axes()
    is_regular = np.abs(products - np.eye(2)).max() < _SQUARE
    return bool(geometry.is_cone and is_regular and not geometry.column_offsets_px.any())


def rtk_text(record: Record) -> str:
    """RTK keeps the pixels' and the voxels' places with the images, so a comment gives them."""
    geometry, grid, voxels = record.geometry, record.grid, record.voxels
    order = slice(None, None, -1 if record.axis == "horizontal" else 1)
    pixel = (geometry.pixel_size * np.array([1, geometry.pixel_aspect]))[order]
    corner = (1 - np.array([geometry.columns, geometry.rows])[order]) / 2 * pixel
    x, z = ((one.start - (grid.size - 1) / 2) * grid.pixel_size for one in (voxels.x, voxels.y))
    vectors = astra_vectors(record, "cone_vec").reshape(-1, 4, 3) * TO_ASTRA
    numbers, matrices = rtk_of_cone(vectors, pixel[0])
    lines = [
        '<?xml version="1.0"?>',
        "<!DOCTYPE RTKGEOMETRY>",
        f"<!-- Projections: spacing {_listed(*pixel, 1)}, origin {_listed(*corner, 0)} -->",
        f"<!-- The result's image, with its first two axes swapped: spacing "
        f"{_listed(grid.pixel_size)}, origin {_listed(x, record.slice_heights[0], z)} -->",
        *["<!-- The lens's distortion is not in this file. -->"] * bool(geometry.lens),
        *["<!-- The object's motion is not in this file. -->"] * bool(geometry.motion),
        '<RTKThreeDCircularGeometry version="3">',
    ]
    for view, matrix in enumerate(matrices):
        lines += [
            "  <Projection>",
            *(f"    <{name}>{_listed(one[view])}</{name}>" for name, one in numbers.items()),
            "    <Matrix>",
            *(f"      {_listed(*row)}" for row in matrix),
            "    </Matrix>",
            "  </Projection>",
        ]
    return "\n".join([*lines, "</RTKThreeDCircularGeometry>", ""])


def _listed(*numbers: float) -> str:
    return " ".join(f"{number + 0.0:.15g}" for number in numbers)
