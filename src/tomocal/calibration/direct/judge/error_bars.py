"""The corrections to report and their variances, from a fit and its replicates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct.judge.closure import fails_to_close
from tomocal.calibration.direct.judge.ladder import Ladder, Rung
from tomocal.calibration.direct.judge.scatter import (
    IMAGE_INFLATION,
    Scatter,
    ViewErrors,
    freed_for,
    reality_of,
    within,
)
from tomocal.calibration.direct.judge.shrinkage import Shrunk, shrink
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.block import RayBlock
from tomocal.model.model import Table

Array = NDArray[np.float64]

_DOUBTFUL = 0.01
_SIGNIFICANT = 3.0
# As shares of the first prior's width: large errors are worth correcting roughly, but a real
# scan's labels that are nearly right are not given up for corrections that are not precise.
_LARGE, _ROUGH, _PRECISE = 0.52, 0.7, 0.14
# Errors of this many error bars count as large too, if held-out data clearly bear them out.
_CLEAR = 2.5
# Made-up corrections can remove this share of a misfit beyond the noise; large ones must do more.
_FAULTS_GAIN, _LUCKY_GAIN = 0.3, 0.04
# Interpolation is not exact, so nothing is known to better than this share of a pixel.
_FINEST_PX = 0.025
# Corrections that replicate rest on real detail, however few held-out pixels show it.
_LEAST_KEPT_REALITY = 0.55


@dataclass(frozen=True, eq=False)
class Estimate:
    """`table` is zero for the moves that are not `kept`; their variances include what was withheld.

    `share` is how much of each per-view move's fitted size is left, and `drift` the RMS of what was
    kept beyond jitter.
    """

    table: Table
    variances: Table
    kept: set[str]
    share: dict[str, float]
    drift: dict[str, float]


def estimate(solver: Solver, scatter: Scatter, rungs: dict[str, Rung], ladder: Ladder) -> Estimate:
    result = Estimate(solver.table.copy(), np.zeros_like(solver.table), set(), {}, {})
    fine, alone = freed_for(solver, scatter.moves, rungs)
    priors = fine.model.first_widths()[0] ** 2
    sharpening = np.minimum(1, alone / np.maximum(scatter.alone, 1e-30))
    withheld = sum((one.withheld**2 for one in rungs.values() if not one.holds), 0 * solver.table)
    for move in scatter.moves:
        column = solver.model.index[move.name]
        own, prior = scatter.replicates.of(column), priors[column]
        if not move.per_view:
            squares = IMAGE_INFLATION * own.posterior**2 + own.disagreement**2 + own.lean**2
            result.variances[:, column] = squares[:, 0].mean() + withheld[0, column]
            result.variances[:, column] += (_FINEST_PX * solver.pixel(move)) ** 2
            if move.name == "lean" and solver.coarser_table is not None:
                bias = (solver.table[0, column] - solver.coarser_table[0, column]) / 3
                result.variances[:, column] += bias**2
            continue
        views, reality = ViewErrors.of(fine, move, own, sharpening[column]), reality_of(rungs, move)
        # A group that stays nominal is known as well as a fit would have known it.
        unfitted = np.mean(within(prior, views.errors / reality**2))
        won = move.name in rungs and rungs[move.name].wins
        unfitted += withheld[views.order, column].mean() / (1 if won else 4)
        result.table[:, column], result.variances[:, column] = 0, prior
        result.variances[views.order, column] = min(unfitted, prior)
        if move.name in solver.model.free:
            _weigh_views(result, solver, move, views, ladder, rungs[move.name], prior)
    for rung in {move.group for move in scatter.moves if not move.per_view}:
        _weigh_shared(result, solver, [move.name for move in scatter.moves if move.group == rung])
    if isinstance(solver.grid, VolumeGrid):
        # Views that are corrected one by one have no reason to average out at nominal.
        for move in (move for move in scatter.moves if move.mean_of in result.kept):
            if move.name not in result.kept:
                result.table[:, solver.model.index[move.mean_of]] += solver.table[
                    :, solver.model.index[move.name]
                ]
    return result


def _weigh_views(
    result: Estimate,
    solver: Solver,
    move: RayBlock,
    views: ViewErrors,
    ladder: Ladder,
    rung: Rung,
    prior: float,
) -> None:
    where = views.order, solver.model.index[move.name]
    shrunk, drift = _believed(solver, move, views, ladder, rung)
    share = 1.0 if isinstance(solver.grid, VolumeGrid) or move.name != "angles" else 0.65
    variance = shrunk.variance * share / max(rung.reality, _LEAST_KEPT_REALITY) ** 2
    common = np.var(shrunk.values - shrunk.lone) + shrunk.variance
    if shrunk.chance_of_none < _DOUBTFUL and _is_worth_it(
        solver, move, rung, shrunk.size, variance, prior
    ):
        trust = solver.widths[where] ** -2
        result.table[where], result.drift[move.name] = shrunk.values, drift
        result.variances[where] = variance * views.profile + move.pinned_variance(
            solver.model, trust
        )
    else:
        result.table[where] = shrunk.lone * (variance < prior * _ROUGH**2 and rung.gain > 0)
        result.variances[where] = np.minimum(result.variances[where] + common, prior)
    if result.table[where].any():
        result.kept.add(move.name)
        result.share[move.name] = float(result.table[where].std() / solver.table[where].std())


def _is_worth_it(
    solver: Solver, move: RayBlock, rung: Rung, size: float, variance: float, prior: float
) -> bool:
    """Labels that are nearly right are given up only for corrections that are precise."""
    misfit = 1 - (solver.level.white_noise / solver.noise) ** 2
    beyond_faults = rung.gain - _FAULTS_GAIN * misfit
    needed = (size**2 > max(_LARGE**2 * prior, variance) and beyond_faults > -_LUCKY_GAIN) or (
        size**2 > _CLEAR**2 * variance and beyond_faults > _LUCKY_GAIN
    )
    largest = _PRECISE if solver.model.measured and not needed else _ROUGH
    visible = size > _FINEST_PX * solver.pixel(move) / solver.data.factor
    visible |= (
        solver.model.nominal.is_cone
        and move.name == "scale"
        and "shifts_across" in solver.model.free
    )
    return visible and variance < prior * largest**2


def _believed(
    solver: Solver, move: RayBlock, views: ViewErrors, ladder: Ladder, rung: Rung
) -> tuple[Shrunk, float]:
    """Faults of the model imitate a drift, so that is a rung of its own."""
    fitted = solver.table[views.order, solver.model.index[move.name]]
    far_off = ladder.far_off[move.name][views.order] if move.name in ladder.far_off else None
    labels = solver.model.nominal.angles_deg[views.order]
    is_proved = solver.model.measured and fails_to_close(fitted, labels)
    # The fit measures that jump directly, and scaling slow modes up again would stretch it.
    drifting, steady = shrink(
        fitted, views.passed, views.errors, views.pinned, far_off, restores=not is_proved
    )
    drift = float(np.std(drifting.values - steady.values))
    if drift**2 < drifting.variance / 4:
        return steady if solver.model.measured else drifting, 0.0
    if is_proved or not solver.model.measured:
        return drifting, drift
    jitters = steady.values.std() > drift / 2
    candidates = np.zeros((2, len(solver.table)))
    candidates[:, views.order] = drifting.values, steady.values
    return (
        (drifting, drift)
        if ladder.prefers(solver, move, rung, candidates, jitters)
        else (steady, 0.0)
    )


def _weigh_shared(result: Estimate, solver: Solver, names: list[str]) -> None:
    columns = [solver.model.index[name] for name in names]
    squares = result.table[:, columns] ** 2
    if (squares[0] / result.variances[0, columns].clip(1e-30)).sum() > _SIGNIFICANT**2 + len(
        names
    ) - 1:
        result.kept.update(names)
    else:
        result.variances[:, columns] += squares
        result.table[:, columns] = 0
