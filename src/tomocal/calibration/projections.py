"""The check of the projections that any method is handed."""

import torch
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry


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
        raise InputError(
            f"{bad} of the projections' values are not finite (NaN or infinite). "
            "Fill them in first, or use tomocal.calibrate, which masks them."
        )
    return scans
