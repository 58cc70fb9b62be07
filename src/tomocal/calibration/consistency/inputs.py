"""Checks of what the consistency method is handed."""

import torch
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry

SUPPORTED = ("angles", "detector")


def checked_scans(projections: Tensor, nominal: ScanGeometry) -> Tensor:
    """The projections as (scan, *nominal.shape), outside any autograd graph."""
    shape = tuple(projections.shape)
    if nominal.shape not in (shape, shape[1:]) or not projections.numel():
        raise InputError(
            f"The projections have shape {shape}, and the geometry describes {nominal.shape}. "
            "Order the axes as ([scan,] view, [row,] column)."
        )
    scans = projections.detach().float().reshape(-1, *nominal.shape)
    if bad := int((~torch.isfinite(scans)).sum()):
        raise InputError(f"{bad} of the projections' values are not finite. Fill them in first.")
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
