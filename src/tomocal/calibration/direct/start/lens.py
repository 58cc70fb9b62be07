"""A first guess of a lens, which the fit's own steps would hardly move toward.

A warped image imitates most of a distortion, and an image changes its shape only slowly. So here
the views may be stretched as such an image would be.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.polynomial.polynomial import polyval
from torch import Tensor

from tomocal.calibration.direct.projection import VolumeProjection
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry.travel import faced_heights
from tomocal.model.block import Array
from tomocal.model.blocks.lens import BLOCKS
from tomocal.model.model import Model, Table
from tomocal.operators.resampling import sample_axis
from tomocal.operators.transfers import beside

_ROUNDS, _STEPS, _ITERATIONS = 10, 3, 15
_GROWTH, _MOST_GAIN = 1.4, 4.0
# In pixels: enough distortion to have a centre, and a change that ends the rounds.
_SEED, _SETTLED = 0.01, 0.05


def with_lens_guessed(level: Level, model: Model, table: Table, settings: DirectSettings) -> Table:
    own, guess = model.columns(BLOCKS), table.copy()
    held = [b.name for b in model.moving if b.per_view and not table[:, model.index[b.name]].any()]
    guess[:, own[0]] = _SEED
    solver = Solver.fresh(level, model.without([*held, *(b.name for b in BLOCKS)]), guess, settings)
    gain, last = 1.0, np.inf
    for _ in range(_ROUNDS):
        solver = replace(solver, table=guess, relief=0.5)
        for _ in range(_STEPS):
            solver.step(10)
        guess, step = solver.table.copy(), _lens_step(solver)
        # The image still holds back much of each step, so those that keep their way grow.
        gain = min(gain * _GROWTH, _MOST_GAIN) if step[0] * last > 0 else 1.0
        # The views are linear in the amount and in its product with the centre.
        amount, reach = guess[0, own[0]] + gain * step[0], model.nominal.columns / 2
        centre = guess[0, own[1:]] + guess[0, own[0]] * step[1:3] / amount
        guess[:, own] = amount, *centre.clip(-reach, reach)
        solver = replace(
            solver, image=_stretched(solver, gain * step[3:7], gain * step[7:]), dual=None
        )
        if max(abs(step[0]), abs(last)) < _SETTLED:
            break
        last = step[0]
    return guess


def _lens_step(solver: Solver) -> Array:
    """In the lens's blocks, and in four stretches along the axis and three across it."""
    linear, model = solver.linearise(), solver.model
    seen, (rows, columns) = solver.projection, linear.residual.shape[1:]
    assert isinstance(seen, VolumeProjection)
    v, u = np.indices((rows, columns)) / columns
    u, v = u - seen.operator.geometry.centre_px / columns, v - v.mean()
    warps = [(0 * u, v**power) for power in range(4)] + [
        (u * v**power, 0 * v) for power in range(3)
    ]
    planes = list(seen.derivatives(solver.image, BLOCKS, [*np.array(warps)])[1:])
    constraints = model.constraints(solver.data.used_views(), solver.widths)
    precision, pull = (
        torch.nn.functional.pad(one, (0, len(planes))) for one in (linear.precision, linear.pull)
    )
    elimination = Elimination(
        torch.cat([linear.planes, torch.stack(planes, 1)], 1).flatten(2),
        linear.system.weights,
        model.per_view,
        precision,
        beside(precision, constraints),
    )
    system = replace(linear.system, elimination=elimination)
    weighted = (system.weights * linear.residual)[None]
    step = system.respond(weighted, -system.prior.slope, -pull, _ITERATIONS)[1]
    return step[0, 0, -len(planes) :].cpu().numpy()


def _stretched(solver: Solver, along: Array, wider: Array) -> Tensor:
    """The image whose views look further by these polynomials in the height, as in `_lens_step`."""
    geometry, grid, image = solver.geometry, solver.projection.operator.volume, solver.image
    voxel, way = geometry.pixel_size_at_axis, geometry.flips[1]
    heights = grid.middle + (np.arange(grid.slices) - (grid.slices - 1) / 2) * grid.pixel_size
    v = way * (heights - faced_heights(geometry).mean()) / (geometry.columns * voxel)
    v = v.clip(-0.5, 0.5)[:, None, None]
    slices = (
        np.arange(grid.slices)[:, None, None] + way * polyval(v, along) * voxel / grid.pixel_size
    )
    middle, factors = (grid.size - 1) / 2, 1 + polyval(v, wider) / geometry.columns
    places = middle + (np.arange(grid.size) - middle) * factors
    image = sample_axis(sample_axis(image, places, -1), places.mT, -2)
    return sample_axis(image, slices, -3) * beside(image, factors)
