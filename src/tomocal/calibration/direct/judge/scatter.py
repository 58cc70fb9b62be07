"""How far a fit's corrections scatter: its replicates, and each mode's error over the views."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth
from scipy.ndimage import gaussian_filter1d

from tomocal.calibration.direct.judge.ladder import Rung
from tomocal.calibration.direct.judge.replicates import Replicates, replicate
from tomocal.calibration.direct.judge.shrinkage import power, unpinned
from tomocal.calibration.direct.solve.pyramid import Level, coarsest_showing
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.sampling import views_by_angle
from tomocal.model.block import RayBlock

Array = NDArray[np.float64]

_SAMPLED_LEVEL_COST, _SAMPLES, _VOLUME_ALLOWANCE = 2e6, 16, 6
# The Laplace approximation takes some of the image's noise for detail.
IMAGE_INFLATION = 1.5


@dataclass(frozen=True, eq=False)
class Scatter:
    """The replicates of a fit's `moves`, drawn at a cheap level, and `_alone` at that level."""

    moves: list[RayBlock]
    replicates: Replicates
    alone: Array

    @classmethod
    def measure(
        cls,
        solver: Solver,
        moves: list[RayBlock],
        rungs: dict[str, Rung],
        levels: list[Level],
        generator: np.random.Generator,
    ) -> "Scatter":
        budget = max(_SAMPLED_LEVEL_COST, levels[-1].samples / 100)
        # A volume's coarse levels have too few pixels a side to show a view's pose.
        dearest = budget * (_VOLUME_ALLOWANCE if isinstance(solver.grid, VolumeGrid) else 1)
        affordable = sum(level.samples <= dearest for level in levels) - 1
        level = levels[max(affordable, coarsest_showing(levels, solver.model.free))]
        coarse = freed_for(solver, moves, rungs)[0]
        if level.data.factor != solver.data.factor:
            coarse = replace(coarse.on_level(level), hold_noise=False)
            coarse.settle_image(3, 8)
            coarse.measure_excess()
        samples = int(np.clip(_SAMPLES * budget / level.samples, 4, _SAMPLES))
        return cls(moves, replicate(coarse, samples, generator), _alone(coarse))


def freed_for(
    solver: Solver, moves: list[RayBlock], rungs: dict[str, Rung]
) -> tuple[Solver, Array]:
    """With all `moves` free, since a dropped one still blurs the others; and its `_alone`."""
    model = solver.model.freeing([m.name for m in moves])
    freed = replace(solver, model=model, widths=solver.widths.copy(), hold_noise=True)
    first, alone = model.first_widths()[0], _alone(freed)
    for move in moves:
        if move.per_view and move.name not in solver.model.free:
            column, reality = solver.model.index[move.name], reality_of(rungs, move)
            freed.widths[:, column] = within(first[column] ** 2, alone[column] / reality**2) ** 0.5
    return freed, alone


@dataclass(frozen=True, eq=False)
class ViewErrors:
    """The used views in `order` of angle, and the errors of a move over them; see `shrink`.

    `profile` is each view's variance relative to the mean.
    """

    order: NDArray[np.intp]
    pinned: Array
    passed: Array
    errors: Array
    profile: Array

    @classmethod
    def of(cls, solver: Solver, move: RayBlock, own: Replicates, sharpening: float) -> "ViewErrors":
        """`sharpening` scales the variance that the replicates' level gives a single view."""
        used = solver.data.used_views()
        order = views_by_angle(solver.model.nominal.angles_deg, used)
        patterns = np.reshape(solver.model.pinned(move, solver.widths), (-1, len(used)))
        pinned = orth(patterns[:, order].T).T
        posterior, prior = own.posterior[:, order], unpinned(own.prior[:, order], pinned)

        def sharpened(variances: Array) -> tuple[Array, Array]:
            floor = np.minimum(variances, np.median(variances))
            return floor * sharpening + 1e-30, variances - floor

        # A draw gives up as much of the prior's as the data determine, mode by mode.
        determined = np.clip(power(prior - posterior) / (power(prior) + 1e-30), 1e-3, 1)
        floor, slow = sharpened(power(posterior) / determined)
        misled = (power(own.disagreement[:, order]) + power(own.lean[:, order])) / determined**2
        errors = np.maximum(floor + IMAGE_INFLATION * slow, sum(sharpened(misled)))
        width = np.mean(solver.widths[order, solver.model.index[move.name]] ** 2)
        # Neighbouring views share their uncertainty, so averaging over them steadies the sample.
        profile = gaussian_filter1d(np.mean(posterior**2, axis=0), 2.0) + 1e-30
        return cls(
            order,
            pinned,
            width / (width + floor + slow),
            errors,
            profile / profile.mean(),
        )


def _alone(solver: Solver) -> Array:
    """Each unknown's variance in the median view, if the image were known and it had no prior."""
    elimination = solver.linearise().system.elimination
    assert elimination is not None
    used = solver.data.used_views()
    variances = solver.spread(elimination.variances().cpu().numpy())[used].clip(1e-30)
    return np.median(1 / (1 / variances - solver.widths[used] ** -2).clip(1e-12), axis=0)


def reality_of(rungs: dict[str, Rung], move: RayBlock) -> float:
    return max(rungs[move.name].reality if move.name in rungs else 0.0, 1e-6)


def within(prior: float, variance: Array) -> Array:
    return 1 / (1 / prior + 1 / variance)
