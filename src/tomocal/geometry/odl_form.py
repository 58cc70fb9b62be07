"""A centred, regular geometry as ODL describes it."""

from importlib import import_module
from typing import Any

import numpy as np

from tomocal.geometry.grid import ImageGrid
from tomocal.geometry.scan import ScanGeometry


def odl_space_and_scanner(geometry: ScanGeometry, grid: ImageGrid) -> tuple[Any, Any]:
    """The angles must increase. The centre, the shifts and the rows are left out."""
    odl, tomo = import_module("odl"), import_module("odl.applications.tomo")
    half, reach = grid.width / 2, geometry.columns * geometry.pixel_size / 2
    space = odl.uniform_discr([-half] * 2, [half] * 2, (grid.size,) * 2, dtype="float32")
    partitions = (
        odl.nonuniform_partition(np.deg2rad(geometry.angles_deg)),
        odl.uniform_partition(-reach, reach, geometry.columns),
    )
    if fan := geometry.fan:
        distances = fan.source_origin, fan.source_detector - fan.source_origin
        return space, tomo.FanBeamGeometry(*partitions, *distances)
    return space, tomo.Parallel2dGeometry(*partitions)
