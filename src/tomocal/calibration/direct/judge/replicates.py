"""What the corrections would have been with other noise, or from other parts of the data."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool1d

from tomocal.calibration.direct.data.fringes import GRAIN_PX
from tomocal.calibration.direct.solve.solver import Linearisation, Solver

Array = NDArray[np.float64]

_ITERATIONS = 25
# The prior shapes the image, but is too crude to vouch for the geometry.
_TRUSTED_SMOOTHING = 0.2
_ZONES, _BANDS, _ARCS = 4, 3, 4


@dataclass(frozen=True, eq=False)
class Replicates:
    """Tables of errors, each (sample, view, unknown).

    `posterior` holds draws from the Laplace approximation, with the image integrated out, and
    `prior` the draws from the geometry's prior that went into them. `disagreement` is by how much
    the corrections from a random half of the data's parts differ from those of the other half.
    `lean`, a single sample, is how far the image's prior pulls them.
    """

    posterior: Array
    prior: Array
    disagreement: Array
    lean: Array

    def of(self, column: int) -> "Replicates":
        return Replicates(*(table[..., column] for table in vars(self).values()))


def replicate(solver: Solver, samples: int, generator: np.random.Generator) -> Replicates:
    actual = solver.linearise()
    residual = actual.residual
    smoothing = solver.settings.smoothing * _TRUSTED_SMOOTHING
    loose = replace(
        solver, settings=replace(solver.settings, smoothing=smoothing, nonnegative=False)
    )
    model = loose.linearise()
    system, elimination = model.system, model.system.elimination
    assert elimination is not None

    def white(*shape: int) -> Tensor:
        return torch.from_numpy(generator.standard_normal(shape, np.float32)).to(residual.device)

    def tables(steps: Tensor, scale: Array | float) -> Array:
        whole = np.zeros((len(steps), *solver.table.shape))
        whole[..., solver.model.columns()] = steps.cpu().numpy()
        return whole * scale

    def response(weighted: Tensor, force: Tensor | float, pull: Tensor | float) -> Tensor:
        alone = elimination.solve(elimination.correlate(weighted) + pull)
        jointly = system.solve(weighted, force, alone, _ITERATIONS)[1]
        assert jointly is not None
        return jointly

    draws = white(samples, *model.precision.shape)
    posterior = response(
        system.weights.sqrt() * _with_grain(white(2, samples, *residual.shape), loose),
        system.prior.random_slope(white(3, samples, *solver.image.shape)),
        model.precision.sqrt() * draws,
    )
    halves = _halved(solver, model, residual, samples, generator)
    return Replicates(
        tables(posterior, loose.noise * np.sqrt(solver.excess)),
        tables(draws, solver.widths),
        tables(response(system.weights * halves, 0.0, 0.0), 1.0),
        tables(response(0 * residual[None], -actual.system.prior.slope, 0.0), 1.0),
    )


def _with_grain(white: Tensor, solver: Solver) -> Tensor:
    """Unit noise from two draws of it, plus what smoothing has spread over neighbours."""
    reach = int(GRAIN_PX / solver.data.factor / 2)
    if not solver.data.grain or not reach:
        return white[0]
    spread = avg_pool1d(white[1].flatten(0, 1), 2 * reach + 1, 1, reach).view_as(white[0])
    return white[0] + spread * (2 * reach + 1) ** 0.5 * min(1, solver.data.grain / solver.noise)


def _halved(
    solver: Solver,
    model: Linearisation,
    residual: Tensor,
    samples: int,
    generator: np.random.Generator,
) -> Tensor:
    """The residual with a random sign on each part, whose fit is the two halves' difference.

    Neighbouring pixels share the model's errors. Zones across the object, bands of rows, arcs of
    views, and coarse and fine detail share far fewer.
    """
    views, slices, columns = residual.shape
    mass = model.system.operator(solver.image).abs().mean(1).cumsum(-1)
    zones = (_ZONES * mass / mass[:, -1:].clamp(min=1e-30)).long().clamp(max=_ZONES - 1)
    rank = solver.model.nominal.angles_deg.argsort(kind="stable").argsort()
    # Each sample cuts the views elsewhere, so that no view stays on a seam.
    arcs = (rank * _ARCS / views + generator.random((samples, 1))).astype(int)
    bands = np.arange(slices) * min(_BANDS, slices) // slices
    by_part = generator.choice([-1.0, 1.0], (2, samples, _ARCS + 1, _BANDS, _ZONES))
    signs = residual.new_tensor(by_part[:, np.arange(samples)[:, None], arcs][:, :, :, bands])
    signs = signs.gather(-1, zones[:, None].expand(2, samples, views, slices, columns))
    reach = max(1, solver.grid.size // 24)
    coarse = avg_pool1d(residual, 2 * reach + 1, 1, reach, count_include_pad=False)
    return signs[0] * coarse + signs[1] * (residual - coarse)
