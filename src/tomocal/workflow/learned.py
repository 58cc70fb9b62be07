"""Reconstruction by a trained Unet, for the rare scan that has its geometry."""

import math
from collections.abc import Collection
from dataclasses import replace

import torch

from tomocal.calibration.direct import (
    DirectMethod,
)
from tomocal.calibration.result import Calibration
from tomocal.geometry import ImageGrid
from tomocal.operators import NativeOperator
from tomocal.reconstructors import fitting_unet
from tomocal.scans import PreparedScan

_GRID_TOLERANCE = 1.02
_UNET_TOLERANCE = 1.1


def with_unet(
    scan: PreparedScan, found: Calibration, method: DirectMethod, estimate: Collection[str]
) -> Calibration | None:
    """The fit redone on a Unet's grid, or None unless that grid and its image suit the data."""
    nominal = scan.geometry
    if nominal.rows is not None or found.verdict == "unreliable" or not found.used.all():
        return None
    width = nominal.columns * nominal.pixel_size / math.sqrt(2)
    size = max(2, 2 * math.floor((nominal.columns - 1) / math.sqrt(8)))
    unet = fitting_unet(NativeOperator(nominal, ImageGrid(size, width / size)))
    if unet is None:
        return None
    values, valid = (torch.from_numpy(array[:, 0]) for array in scan.read())
    redone = method.calibrate(values, nominal, unet, estimate=estimate)
    assert found.evidence is not None and redone.evidence is not None
    explained = NativeOperator(redone.geometry, redone.grid)(torch.from_numpy(redone.image))
    unexplained = found.evidence.calibrated_rms
    if (
        redone.verdict == "unreliable"
        or redone.evidence.calibrated_rms > _GRID_TOLERANCE * unexplained
        or (values - explained)[valid].square().mean().sqrt() > _UNET_TOLERANCE * unexplained
    ):
        return None
    note = (
        "The image was sharpened by a Unet trained on this geometry, which can invent detail in "
        "objects unlike its training data. Set unet=false for plain filtered backprojection."
    )
    return replace(redone, warnings=(*redone.warnings, note))
