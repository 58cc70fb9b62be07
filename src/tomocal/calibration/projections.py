"""The check of the projections that any method is handed."""

import torch
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry


def checked_scans(projections: Tensor, nominal: ScanGeometry) -> Tensor:
    """The projections as (scan, *nominal.shape), outside any autograd graph."""
    if projections.is_complex():
        raise InputError(
            "This method takes real projections. Use the consistency method, or stack the real "
            "and imaginary parts as two scans that share a geometry."
        )
    return scans_of(projections, nominal.shape)


def scans_of(projections: Tensor, wanted: tuple[int, ...]) -> Tensor:
    """They may be complex."""
    shape = tuple(projections.shape)
    if wanted not in (shape, shape[1:]) or not projections.numel():
        raise InputError(
            f"The projections have shape {shape}, and the geometry describes {wanted}. "
            "Order the axes as ([scan,] view, [row,] column)."
        )
    single = torch.complex64 if projections.is_complex() else torch.float32
    scans = projections.detach().to(single).reshape(-1, *wanted)
    if bad := int((~torch.isfinite(scans)).sum()):
        raise InputError(
            f"{bad} of the projections' values are not finite (NaN or infinite). "
            "Fill them in first, or use tomocal.calibrate, which masks them."
        )
    return scans
