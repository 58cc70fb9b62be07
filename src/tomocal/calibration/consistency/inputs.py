"""Checks of what the consistency method is handed."""

from collections.abc import Sequence

from torch import Tensor

from tomocal.calibration.projections import scans_of
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.representations.base import Axis, shape_of

SUPPORTED = ("angles", "detector")


def nonzero_scans(projections: Tensor, nominal: ScanGeometry | Sequence[Axis]) -> Tensor:
    if isinstance(nominal, ScanGeometry) and nominal.crosses_slices:
        raise InputError("A cone beam and laminography need method=direct.")
    shape = nominal.shape if isinstance(nominal, ScanGeometry) else shape_of(nominal)
    scans = scans_of(projections, shape)
    if not scans.any():
        raise InputError("The projections are all zero, so they say nothing about the geometry.")
    return scans


def checked_start(start: ScanGeometry | None, nominal: ScanGeometry) -> ScanGeometry:
    if start is not None and start.shape != nominal.shape:
        raise InputError(
            f"The starting geometry describes shape {start.shape} and the scan has "
            f"{nominal.shape}. Start from a geometry of the same views and detector."
        )
    return nominal if start is None else start
