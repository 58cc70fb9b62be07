"""Checks of what the consistency method is handed."""

from torch import Tensor

from tomocal.calibration.projections import checked_scans
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry

SUPPORTED = ("angles", "detector")


def nonzero_scans(projections: Tensor, nominal: ScanGeometry) -> Tensor:
    if nominal.crosses_slices:
        raise InputError("A cone beam and laminography need method=direct.")
    scans = checked_scans(projections, nominal)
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
