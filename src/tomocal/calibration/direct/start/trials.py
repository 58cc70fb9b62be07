"""Trial fits at the coarsest level, to choose between starts and to expose mislabelled angles."""

import math
from dataclasses import replace

import torch

from tomocal.calibration.direct.model.forward import image_shape
from tomocal.calibration.direct.model.image_prior import gradient
from tomocal.calibration.direct.model.noise import weighted_rms
from tomocal.calibration.direct.model.parameters import Parameters, Table
from tomocal.calibration.direct.model.weights import view_trust
from tomocal.calibration.direct.model.widths import first_widths
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry import ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.sampling import spread_views

# The coarse pixels alone leave this misfit, in data of unit RMS; less is no better.
_PIXELATION = 0.005


def fresh_solver(
    level: Level, parameters: Parameters, table: Table, settings: DirectSettings
) -> Solver:
    slices, *plane = image_shape(level.data, level.grid)
    solver = Solver(
        level.data,
        level.grid,
        parameters,
        settings,
        table,
        first_widths(parameters, settings.angle_prior_deg),
        level.white_noise,
        image=level.data.values.new_zeros(len(level.data.values) * slices, *plane),
        noise=0.03 * weighted_rms(level.data.values, level.data.weights),
        law=level.law,
    )
    if isinstance(level.grid, VolumeGrid) and level.grid.is_filled:
        _fill_evenly(solver)
    solver.settle_image(2, 8)
    return solver


def _fill_evenly(solver: Solver) -> None:
    """From a blank image, what only a few rays reach would stay empty and leave a bright rim."""
    values, weights, operator = solver.levelled()
    paths = operator(torch.ones_like(solver.image))
    solver.image += (weights * paths * values).sum() / (weights * paths.square()).sum()


def trial(
    level: Level, geometry: ScanGeometry, free: list[str], settings: DirectSettings, steps: int = 2
) -> Solver:
    """A short fit of the `free` unknowns, on no more views than the level can use."""
    size = level.grid.size_seen_by(level.data.values.shape[-1])
    views = spread_views(geometry.angles_deg, level.data.used_views(), 3 * size)
    parameters = Parameters(geometry.select_views(views), tuple(free))
    level = replace(level, data=level.data.select_views(views))
    solver = fresh_solver(level, parameters, parameters.zeros(), settings)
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
