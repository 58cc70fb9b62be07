"""The positions of the detector's columns, as a polynomial."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Legendre

from tomocal.geometry import ScanGeometry
from tomocal.model.block import Array, FieldBlock, of_detector

if TYPE_CHECKING:
    from tomocal.model.model import Model


def _bent(geometry: ScanGeometry, amount: Array | float, degree: int) -> ScanGeometry:
    shape = Legendre.basis(degree)(np.linspace(-1, 1, geometry.columns))
    return replace(geometry, column_offsets_px=geometry.column_offsets_px + amount * shape)


def _size_is_unknown(model: "Model", geometry: ScanGeometry, degree: int) -> bool:
    return degree == 1 and not model.anchored


BLOCKS = tuple(
    FieldBlock(
        name=f"detector_{degree}",
        group="detector",
        label="Detector's columns",
        unit="px",
        width=of_detector(0.05 if degree == 1 else 0.003),
        apply=partial(_bent, degree=degree),
        early=True,
        adapts=degree > 1,
        hidden=partial(_size_is_unknown, degree=degree),
        unseen="The object's size is unknown, so the detector's pitch stays nominal.",
        rescales=degree == 1,
        patience=lambda model: 4 if model.anchored else 2,
        asked_by=("detector",),
        lacks=lambda model: "It is for a fit slice by slice." * model.nominal.crosses_slices,
    )
    for degree in (1, 2, 3, 4)
)
