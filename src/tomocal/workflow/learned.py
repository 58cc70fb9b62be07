"""Reconstruction by a trained Unet, for the rare scan that has its geometry."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct import DirectMethod
from tomocal.calibration.result import Calibration, Imaging
from tomocal.geometry import ImageGrid
from tomocal.operators import NativeOperator
from tomocal.reconstructors import UnetReconstructor, fitting_unet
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
    unet = _unet_for(scan)
    if unet is None:
        return None
    values, valid = _sinogram(scan)
    redone = method.calibrate(values, nominal, unet, estimate=estimate)
    assert found.evidence is not None and redone.evidence is not None
    explained = NativeOperator(redone.geometry, redone.grid)(values.new_tensor(redone.image))
    unexplained = found.evidence.calibrated_rms
    if (
        redone.verdict == "unreliable"
        or redone.evidence.calibrated_rms > _GRID_TOLERANCE * unexplained
        or (values - explained)[valid].square().mean().sqrt() > _UNET_TOLERANCE * unexplained
    ):
        return None
    note = (
        "The image was sharpened by a Unet trained on this geometry, which can invent detail in "
        "objects unlike its training data. Set unet=false for an image without it."
    )
    imaging = Imaging("unet", "It was trained on this geometry (override: unet=false).")
    return replace(redone, warnings=(*redone.warnings, note), imaging=imaging)


@torch.no_grad()
def nominal_unet_image(scan: PreparedScan) -> NDArray[np.float32]:
    unet = _unet_for(scan)
    assert unet is not None
    return unet(_sinogram(scan)[0]).cpu().numpy()


def _unet_for(scan: PreparedScan) -> UnetReconstructor | None:
    nominal = scan.geometry
    width = nominal.columns * nominal.pixel_size / math.sqrt(2)
    size = max(2, 2 * math.floor((nominal.columns - 1) / math.sqrt(8)))
    return fitting_unet(NativeOperator(nominal, ImageGrid(size, width / size)))


def _sinogram(scan: PreparedScan) -> list[Tensor]:
    return [torch.from_numpy(array[:, 0]).to(scan.device) for array in scan.read()]
