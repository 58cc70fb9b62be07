"""The corrections to report and their variances, from a fit and its replicates."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth
from scipy.ndimage import gaussian_filter1d

from tomocal.calibration.direct.judge.ladder import Ladder, Rung
from tomocal.calibration.direct.judge.replicates import Replicates, replicate
from tomocal.calibration.direct.judge.shrinkage import Shrunk, power, shrink, unpinned
from tomocal.calibration.direct.model.parameters import Parameters, Table
from tomocal.calibration.direct.model.unknowns import INDEX, Move
from tomocal.calibration.direct.model.widths import first_widths
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.result import Uncertainty
from tomocal.geometry.sampling import spread_views

Array = NDArray[np.float64]

_SAMPLED_LEVEL_COST, _SAMPLES = 2e6, 16
_DOUBTFUL = 0.01
_SIGNIFICANT = 3.0
_IMAGE_INFLATION = 1.5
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


@dataclass(frozen=True, eq=False)
class Scatter:
    """The replicates of a fit's `moves`, drawn at a cheap level, and `_alone` at that level."""

    moves: list[Move]
    replicates: Replicates
    alone: Array

    @classmethod
    def measure(
        cls,
        solver: Solver,
        moves: list[Move],
        rungs: dict[str, Rung],
        levels: list[Level],
        generator: np.random.Generator,
    ) -> "Scatter":
        budget = max(_SAMPLED_LEVEL_COST, levels[-1].samples / 100)
        level = [levels[0], *(level for level in levels if level.samples <= budget)][-1]
        coarse = _freed(solver, moves, rungs)[0]
        if level.data.factor != solver.level.factor:
            coarse = replace(
                coarse.on_level(level.data, level.grid, level.white_noise), hold_noise=False
            )
            coarse.settle_image(3, 8)
            coarse.measure_excess()
        samples = int(np.clip(_SAMPLES * budget / level.samples, 4, _SAMPLES))
        return cls(moves, replicate(coarse, samples, generator), _alone(coarse))


def _freed(solver: Solver, moves: list[Move], rungs: dict[str, Rung]) -> tuple[Solver, Array]:
    """With all `moves` free, since a dropped one still blurs the others; and its `_alone`."""
    parameters = replace(
        solver.parameters, free=(*solver.parameters.free, *(m.name for m in moves))
    )
    freed = replace(solver, parameters=parameters, widths=solver.widths.copy(), hold_noise=True)
    first, alone = first_widths(parameters, solver.settings.angle_prior_deg)[0], _alone(freed)
    for move in moves:
        if move.per_view and move.name not in solver.parameters.free:
            column, reality = INDEX[move.name], _reality(rungs, move)
            freed.widths[:, column] = _within(first[column] ** 2, alone[column] / reality**2) ** 0.5
    return freed, alone


def estimate(solver: Solver, scatter: Scatter, rungs: dict[str, Rung], ladder: Ladder) -> Estimate:
    result = Estimate(solver.table.copy(), np.zeros_like(solver.table), set(), {}, {})
    moves, replicates = scatter.moves, scatter.replicates
    fine, alone = _freed(solver, moves, rungs)
    first = first_widths(fine.parameters, solver.settings.angle_prior_deg)
    sharpening = np.minimum(1, alone / np.maximum(scatter.alone, 1e-30))
    withheld = sum((rung.withheld**2 for rung in rungs.values() if not rung.holds), 0 * first)
    for move in moves:
        column = INDEX[move.name]
        own, prior = replicates.of(column), first[0, column] ** 2
        if not move.per_view:
            squares = _IMAGE_INFLATION * own.posterior**2 + own.disagreement**2 + own.lean**2
            result.variances[:, column] = squares[:, 0].mean() + withheld[0, column]
            continue
        views = _Views.of(fine, move, own, sharpening[column])
        result.table[:, column], result.variances[:, column] = 0, prior
        variance = (
            np.mean(_within(prior, views.errors / _reality(rungs, move) ** 2))
            + withheld[views.order, column].mean() / 4
        )
        if move.name in solver.parameters.free:
            shrunk, result.drift[move.name] = _believed(
                solver, move, views, ladder, rungs[move.name]
            )
            fitted = solver.table[views.order, column]
            result.share[move.name] = float(shrunk.values.std() / max(fitted.std(), 1e-30))
            if shrunk.chance_of_none < _DOUBTFUL:
                result.kept.add(move.name)
                result.table[views.order, column] = shrunk.values
                result.variances[views.order, column] = shrunk.variance * move.variance_share / max(
                    _reality(rungs, move), _LEAST_KEPT_REALITY
                ) ** 2 * views.profile + _common_rotation(solver, move)
                continue
            variance += shrunk.variance + np.mean(shrunk.values**2)
        result.variances[views.order, column] = min(variance, prior)
    for rung in {move.rung for move in moves if not move.per_view}:
        _weigh_shared(result, [move.name for move in moves if move.rung == rung])
    return result


@dataclass(frozen=True, eq=False)
class _Views:
    """The used views in `order` of angle, and the errors of a move over them; see `shrink`.

    `profile` is each view's variance relative to the mean.
    """

    order: NDArray[np.intp]
    pinned: Array
    passed: Array
    errors: Array
    profile: Array

    @classmethod
    def of(cls, solver: Solver, move: Move, own: Replicates, sharpening: float) -> "_Views":
        """`sharpening` scales the variance that the replicates' level gives a single view."""
        used = solver.level.used_views()
        order = spread_views(solver.parameters.nominal.angles_deg, used, len(used))
        patterns = np.reshape(solver.parameters.pinned(move.name, solver.widths), (-1, len(used)))
        pinned = orth(patterns[:, order].T).T
        posterior, prior = own.posterior[:, order], unpinned(own.prior[:, order], pinned)

        def sharpened(variances: Array) -> tuple[Array, Array]:
            floor = np.minimum(variances, np.median(variances))
            return floor * sharpening + 1e-30, variances - floor

        # A draw gives up as much of the prior's as the data determine, which yields each mode's error.
        determined = np.clip(power(prior - posterior) / (power(prior) + 1e-30), 1e-3, 1)
        floor, slow = sharpened(power(posterior) / determined)
        misled = (power(own.disagreement[:, order]) + power(own.lean[:, order])) / determined**2
        errors = np.maximum(floor + _IMAGE_INFLATION * slow, sum(sharpened(misled)))
        width = np.mean(solver.widths[order, INDEX[move.name]] ** 2)
        # Neighbouring views share their uncertainty, so averaging over them steadies the sample.
        profile = gaussian_filter1d(np.mean(posterior**2, axis=0), 2.0) + 1e-30
        return cls(
            order,
            pinned,
            width / (width + floor + slow),
            errors,
            profile / profile.mean(),
        )


def _believed(
    solver: Solver, move: Move, views: _Views, ladder: Ladder, rung: Rung
) -> tuple[Shrunk, float]:
    """Faults of the model imitate a drift, so that is a rung of its own."""
    fitted = solver.table[views.order, INDEX[move.name]]
    drifting, steady = shrink(fitted, views.passed, views.errors, views.pinned)
    drift = float(np.std(drifting.values - steady.values))
    if drift**2 < drifting.variance / 4:
        return steady, 0.0
    candidates = np.zeros((2, len(solver.table)))
    candidates[:, views.order] = drifting.values, steady.values
    return (drifting, drift) if ladder.prefers(solver, move, rung, *candidates) else (steady, 0.0)


def _common_rotation(solver: Solver, move: Move) -> float:
    """Its variance. Trusting the views near 0° narrows it, but only so far."""
    if move.name != "angle" or solver.parameters.anchored:
        return 0.0
    squares = solver.widths[solver.level.used_views(), INDEX["angle"]] ** 2
    return max(1 / np.sum(1 / squares), squares.mean() / len(squares) / 2)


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


def _alone(solver: Solver) -> Array:
    """Each unknown's variance in the median view, if the image were known and it had no prior."""
    elimination = solver.linearise().system.elimination
    assert elimination is not None
    used = solver.level.used_views()
    variances = solver.spread(elimination.variances())[used].clip(1e-30)
    return np.median(1 / (1 / variances - solver.widths[used] ** -2).clip(1e-12), axis=0)


def _reality(rungs: dict[str, Rung], move: Move) -> float:
    return max(rungs[move.name].reality if move.name in rungs else 0.0, 1e-6)


def _within(prior: float, variance: Array) -> Array:
    return 1 / (1 / prior + 1 / variance)


def as_uncertainty(parameters: Parameters, variances: Table) -> Uncertainty:
    by_field = parameters.by_field(variances, power=2)
    return Uncertainty(
        angle_sd_deg=np.sqrt(by_field["angles_deg"]),
        shift_u_sd_px=np.sqrt(by_field["shift_u_px"]),
        shift_v_sd_px=np.sqrt(by_field["shift_v_px"]),
        column_sd_px=np.sqrt(by_field["column_offsets_px"]),
        centre_sd_px=float(np.sqrt(by_field["centre_px"])),
        axis_tilt_sd_deg=float(np.sqrt(by_field["axis_tilt_deg"])),
    )
