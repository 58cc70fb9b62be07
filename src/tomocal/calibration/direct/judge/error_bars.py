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
from tomocal.calibration.direct.model.parameters import Parameters, Table
from tomocal.calibration.direct.model.unknowns import INDEX, Move
from tomocal.calibration.direct.model.widths import first_widths
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.result import Uncertainty
from tomocal.geometry import ScanGeometry
from tomocal.geometry.grid import VolumeGrid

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
    priors = first_widths(fine.parameters, solver.settings.angle_prior_deg)[0] ** 2
    sharpening = np.minimum(1, alone / np.maximum(scatter.alone, 1e-30))
    withheld = sum((one.withheld**2 for one in rungs.values() if not one.holds), 0 * solver.table)
    for move in scatter.moves:
        column = INDEX[move.name]
        own, prior = scatter.replicates.of(column), priors[column]
        if not move.per_view:
            squares = IMAGE_INFLATION * own.posterior**2 + own.disagreement**2 + own.lean**2
            result.variances[:, column] = squares[:, 0].mean() + withheld[0, column]
            result.variances[:, column] += (_FINEST_PX * solver.pixel(move)) ** 2
            if move.biased_by_voxels and solver.coarser_table is not None:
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
        if move.name in solver.parameters.free:
            _weigh_views(result, solver, move, views, ladder, rungs[move.name], prior)
    for rung in {move.rung for move in scatter.moves if not move.per_view}:
        _weigh_shared(result, [move.name for move in scatter.moves if move.rung == rung])
    if isinstance(solver.grid, VolumeGrid):
        # Views that are corrected one by one have no reason to average out at nominal.
        for move in (move for move in scatter.moves if move.mean_of in result.kept):
            if move.name not in result.kept:
                result.table[:, INDEX[move.mean_of]] += solver.table[:, INDEX[move.name]]
    return result


def _weigh_views(
    result: Estimate,
    solver: Solver,
    move: Move,
    views: ViewErrors,
    ladder: Ladder,
    rung: Rung,
    prior: float,
) -> None:
    where = views.order, INDEX[move.name]
    shrunk, drift = _believed(solver, move, views, ladder, rung)
    share = 1.0 if isinstance(solver.grid, VolumeGrid) else move.variance_share
    variance = shrunk.variance * share / max(rung.reality, _LEAST_KEPT_REALITY) ** 2
    common = np.var(shrunk.values - shrunk.lone) + shrunk.variance
    if shrunk.chance_of_none < _DOUBTFUL and _is_worth_it(
        solver, move, rung, shrunk.size, variance, prior
    ):
        gauge = solver.parameters.gauge(move.name, solver.widths, views.order)
        result.table[where], result.drift[move.name] = shrunk.values, drift
        result.variances[where] = variance * views.profile + move.adrift(gauge)
    else:
        result.table[where] = shrunk.lone * (variance < prior * _ROUGH**2 and rung.gain > 0)
        result.variances[where] = np.minimum(result.variances[where] + common, prior)
    if result.table[where].any():
        result.kept.add(move.name)
        result.share[move.name] = float(result.table[where].std() / solver.table[where].std())


def _is_worth_it(
    solver: Solver, move: Move, rung: Rung, size: float, variance: float, prior: float
) -> bool:
    """Labels that are nearly right are given up only for corrections that are precise."""
    misfit = 1 - (solver.white_noise / solver.noise) ** 2
    beyond_faults = rung.gain - _FAULTS_GAIN * misfit
    needed = (size**2 > max(_LARGE**2 * prior, variance) and beyond_faults > -_LUCKY_GAIN) or (
        size**2 > _CLEAR**2 * variance and beyond_faults > _LUCKY_GAIN
    )
    largest = _PRECISE if solver.parameters.measured and not needed else _ROUGH
    visible = size > _FINEST_PX * solver.pixel(move) / solver.level.factor
    visible |= solver.parameters.nominal.is_cone and move.carries_in_cone in solver.parameters.free
    return visible and variance < prior * largest**2


def _believed(
    solver: Solver, move: Move, views: ViewErrors, ladder: Ladder, rung: Rung
) -> tuple[Shrunk, float]:
    """Faults of the model imitate a drift, so that is a rung of its own."""
    fitted = solver.table[views.order, INDEX[move.name]]
    far_off = ladder.far_off[move.name][views.order] if move.name in ladder.far_off else None
    labels = solver.parameters.nominal.angles_deg[views.order]
    is_proved = solver.parameters.measured and fails_to_close(fitted, labels)
    # The fit measures that jump directly, and scaling slow modes up again would stretch it.
    drifting, steady = shrink(
        fitted, views.passed, views.errors, views.pinned, far_off, restores=not is_proved
    )
    drift = float(np.std(drifting.values - steady.values))
    if drift**2 < drifting.variance / 4:
        return steady if solver.parameters.measured else drifting, 0.0
    if is_proved or not solver.parameters.measured:
        return drifting, drift
    jitters = steady.values.std() > drift / 2
    candidates = np.zeros((2, len(solver.table)))
    candidates[:, views.order] = drifting.values, steady.values
    return (
        (drifting, drift)
        if ladder.prefers(solver, move, rung, candidates, jitters)
        else (steady, 0.0)
    )


def _weigh_shared(result: Estimate, names: list[str]) -> None:
    columns = [INDEX[name] for name in names]
    squares = result.table[:, columns] ** 2
    if (squares[0] / result.variances[0, columns].clip(1e-30)).sum() > _SIGNIFICANT**2 + len(
        names
    ) - 1:
        result.kept.update(names)
    else:
        result.variances[:, columns] += squares
        result.table[:, columns] = 0


def as_uncertainty(parameters: Parameters, variances: Table, found: ScanGeometry) -> Uncertainty:
    by_field = parameters.by_field(variances, power=2)
    distance = found.fan.source_detector if found.fan else 0.0
    return Uncertainty(
        angle_sd_deg=np.sqrt(by_field["angles_deg"]),
        shift_u_sd_px=np.sqrt(by_field["shift_u_px"]),
        shift_v_sd_px=np.sqrt(by_field["shift_v_px"]),
        column_sd_px=np.sqrt(by_field["column_offsets_px"]),
        centre_sd_px=float(np.sqrt(by_field["centre_px"])),
        axis_tilt_sd_deg=float(np.sqrt(by_field["axis_tilt_deg"])),
        roll_sd_deg=np.sqrt(by_field["roll_deg"]),
        scale_sd=np.sqrt(by_field["scale"]),
        nod_sd_deg=np.sqrt(by_field["nod_deg"]),
        lean_sd_deg=float(np.sqrt(by_field["lean_deg"])),
        source_detector_sd=float(np.sqrt(by_field["source_detector"])) * distance,
    )
