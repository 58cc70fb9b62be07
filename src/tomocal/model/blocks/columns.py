"""The positions of the detector's columns, as a polynomial."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import Legendre

from tomocal.geometry import ScanGeometry
from tomocal.model.block import Array, RayBlock, of_detector


def _bent(geometry: ScanGeometry, amount: Array | float, degree: int) -> ScanGeometry:
    shape = Legendre.basis(degree)(np.linspace(-1, 1, geometry.columns))
    return replace(geometry, column_offsets_px=geometry.column_offsets_px + amount * shape)


BLOCKS = tuple(
    RayBlock(
        name=f"detector_{degree}",
        group="detector",
        label="Detector's columns",
        unit="px",
        width=of_detector(0.05 if degree == 1 else 0.003),
        apply=partial(_bent, degree=degree),
        early=True,
        adapts=degree > 1,
        rescales=degree == 1,
        patience=lambda model: 4 if model.anchored else 1,
        asked_by=("detector",),
        lacks=lambda model: "It is for a fit slice by slice." * model.nominal.crosses_slices,
    )
    for degree in (1, 2, 3, 4)
)
