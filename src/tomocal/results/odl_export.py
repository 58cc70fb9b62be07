"""An ODL geometry for the corrected projections."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.odl_form import odl_space_and_scanner
from tomocal.record import Record


class OdlGeometry(NamedTuple):
    """One slice's space and geometry. ODL needs increasing angles: give it `sinogram[views]`."""

    space: Any
    geometry: Any
    views: NDArray[np.intp]


def odl_geometry(record: Record) -> OdlGeometry:
    if record.geometry.crosses_slices:
        raise InputError(
            "The ODL geometry is one slice's, and these rays cross slices. Use ASTRA's."
        )
    first = np.unique(record.geometry.angles_deg[record.used], return_index=True)[1]
    views = np.flatnonzero(record.used)[first]
    found = record.binned_geometry
    columns = found.columns + 2 * record.corrected_margin
    ideal = ScanGeometry(
        found.angles_deg[views], columns, pixel_size=found.pixel_size, fan=found.fan
    )
    space, scanner = odl_space_and_scanner(ideal, record.grid)
    return OdlGeometry(space, scanner, views)
