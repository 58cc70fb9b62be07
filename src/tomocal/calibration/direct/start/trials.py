"""Trial fits at the coarsest level, to choose between starts and to expose mislabelled angles."""

import math
from dataclasses import replace

import torch

from tomocal.calibration.direct.data.noise import weighted_rms
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.image_prior import gradient
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.solve.weights import view_trust
from tomocal.geometry import ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.sampling import spread_views
from tomocal.model.model import Model

# The coarse pixels alone leave this misfit, in data of unit RMS; less is no better.
_PIXELATION = 0.005


def trial(
    level: Level, geometry: ScanGeometry, free: list[str], settings: DirectSettings, steps: int = 2
) -> Solver:
    """A short fit of the `free` unknowns, on no more views than the level can use."""
    views = spread_views(geometry.angles_deg, level.data.used_views(), level.useful_views)
    model = Model(
        geometry.select_views(views), frozenset(free), angle_prior_deg=settings.angle_prior_deg
    )
    level = replace(level, data=level.data.select_views(views))
    solver = Solver.fresh(level, model, model.zeros(), settings)
    for _ in range(steps):
        solver.step(8)
    return solver


def cost(tried: Solver, forgiving_stripes: bool = False) -> float:
    """The logarithm of the misfit, and of the image's variation: a wrong geometry needs streaks."""
    residual, weights = tried.residual()
    weights = weights * view_trust(residual, weights)
    if forgiving_stripes:
        residual = residual - (weights * residual).sum(0) / weights.sum(0).clamp(min=1e-12)
    variation = float(torch.hypot(*gradient(tried.image)).sum())
    if isinstance(tried.grid, VolumeGrid) and tried.grid.is_filled:
        variation = 1.0  # With no outline, the image that explains nothing would vary least.
    return math.log(math.hypot(weighted_rms(residual, weights), _PIXELATION) * variation + 1e-30)
