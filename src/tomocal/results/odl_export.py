"""An ODL geometry for the corrected projections."""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomocal.record import Record


class OdlGeometry(NamedTuple):
    """One slice's space and geometry. ODL needs increasing angles: give it `sinogram[views]`."""

    space: Any
    geometry: Any
    views: NDArray[np.intp]


def odl_geometry(record: Record) -> OdlGeometry:
    odl, tomo = import_module("odl"), import_module("odl.applications.tomo")

    geometry, grid = record.geometry, record.grid
    angles, first = np.unique(geometry.angles_deg[record.used], return_index=True)
    half, reach = grid.width / 2, geometry.columns * geometry.pixel_size / 2
    space = odl.uniform_discr([-half] * 2, [half] * 2, (grid.size,) * 2, dtype="float32")
    partitions = (
        odl.nonuniform_partition(np.deg2rad(angles)),
        odl.uniform_partition(-reach, reach, geometry.columns),
    )
    if fan := geometry.fan:
        scanner = tomo.FanBeamGeometry(
            *partitions, fan.source_origin, fan.source_detector - fan.source_origin
        )
    else:
        scanner = tomo.Parallel2dGeometry(*partitions)
    return OdlGeometry(space, scanner, np.flatnonzero(record.used)[first])
