"""Reconstruction by a trained Unet, for the rare scan that has its geometry."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct import DirectMethod, Measurements
from tomocal.calibration.direct.comparison import fit_image
from tomocal.calibration.direct.finishing import finish
from tomocal.calibration.result import Calibration, Imaging
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators import NativeOperator
from tomocal.reconstructors import UnetReconstructor, fitting_unet
from tomocal.reconstructors.regularised.strength import predicts_better
from tomocal.scans import PreparedScan
from tomocal.workflow.named_unet import INVENTS
from tomocal.workflow.regularised import Windows

_GRID_TOLERANCE = 1.02


def with_unet(
    scan: PreparedScan, found: Calibration, method: DirectMethod, estimate: Collection[str]
) -> Calibration | None:
    """The fit redone on a Unet's grid, or None unless that grid suits the data.

    Its image must also predict held-out views better than the regularised one of `found`.
    """
    nominal = scan.geometry
    if nominal.rows is not None or found.verdict == "unreliable" or not found.used.all():
        return None
    if found.imaging.artefacts or not (unet := _unet_for(scan)):
        return None
    values = _sinogram(scan)
    redone = method.calibrate(values, nominal, unet, estimate=estimate)
    assert found.evidence is not None and redone.evidence is not None
    if (
        redone.verdict == "unreliable"
        or redone.evidence.calibrated_rms > _GRID_TOLERANCE * found.evidence.calibrated_rms
        or not _unet_wins(scan, found, redone.geometry, unet, method)
    ):
        return None
    imaging = Imaging(
        "unet", "It predicts held-out views better than total variation (override: unet=false)."
    )
    return replace(redone, warnings=(*redone.warnings, INVENTS), imaging=imaging)


@torch.no_grad()
def _unet_wins(
    scan: PreparedScan,
    found: Calibration,
    geometry: ScanGeometry,
    unet: UnetReconstructor,
    method: DirectMethod,
) -> bool:
    if (chosen := found.imaging.regularisation) is None:
        return False

    def predict(views: Tensor) -> Tensor:
        data = Measurements(views[None], torch.ones_like(views)[None])
        first = fit_image(data, geometry, method, unet.operator.grid).image[0]
        image = finish(first, views[:, 0], geometry, unet, method.mirrors)
        return NativeOperator(geometry, unet.operator.grid)(image)[:, None]

    problem = Windows(scan, found, chosen).problem(slice(0, 1))
    return predicts_better(predict, problem, chosen.strength, chosen.contrast)


@torch.no_grad()
def nominal_unet_image(scan: PreparedScan) -> NDArray[np.float32]:
    unet = _unet_for(scan)
    assert unet is not None
    return unet(_sinogram(scan)).cpu().numpy()


def _unet_for(scan: PreparedScan) -> UnetReconstructor | None:
    nominal = scan.geometry
    width = nominal.columns * nominal.pixel_size / math.sqrt(2)
    size = max(2, 2 * math.floor((nominal.columns - 1) / math.sqrt(8)))
    return fitting_unet(NativeOperator(nominal, ImageGrid(size, width / size)))


def _sinogram(scan: PreparedScan) -> Tensor:
    return torch.from_numpy(scan.read()[0][:, 0]).to(scan.device)
