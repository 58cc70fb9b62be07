"""The ladder of models: a group of unknowns must predict unseen pixels better than its absence."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray

from tomocal.calibration.direct.judge.holdout import Holdout, gain, rms
from tomocal.calibration.direct.solve.descent import moved_to
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry.sampling import views_by_angle
from tomocal.model.block import RayBlock
from tomocal.model.model import Table
from tomocal.operators.transfers import download, floats

Array = NDArray[np.float64]

_MOST_STEPS = 3
# As a share of the first prior's width.
_MUCH = 0.25
# A loss of up to this share of the squared error can be a tie.
_TIE = 0.03
_LEAST_REALITY = 0.15
_DRIFT_DEVIATIONS, _WORTHWHILE, _DRIFT_REALITY = 2.0, 0.15, 0.5
# The jiggle that shows whether the image's detail is real, in standard deviations and in pixels.
_JIGGLE_DEVIATIONS, _LEAST_JIGGLE_PX = 3.0, 0.7


@dataclass(frozen=True, eq=False)
class Rung:
    """How a group of unknowns fared against the model without it.

    `gain` is the share of the held-out squared error that it removes, and `unexplained` the share
    of the rest that is not noise. `reality` is the share of the fit's information on the group that
    is not the image's own noise, at least. `withheld` is how the table changes without the group.
    """

    wins: bool
    gain: float
    unexplained: float
    reality: float
    withheld: Table
    replicates: bool = True
    """False once its corrections have proved no larger than their errors."""

    @property
    def holds(self) -> bool:
        return self.wins and self.replicates


@dataclass(frozen=True, eq=False)
class Ladder:
    """Sets tables against each other. `fit` is on the last of `levels`, and lends its priors."""

    fit: Solver
    levels: list[Level]
    holdout: Holdout
    far_off: dict[str, NDArray[np.bool_]]
    """The views shown to be far off, for each move where that was looked into."""
    _preferred: dict[str, bool] = field(default_factory=dict)

    def climb_down(self) -> tuple[Solver, dict[str, Rung]]:
        """The fit without each per-view group that does not hold, tried from the top rung down."""
        solver, rungs = self.fit, dict[str, Rung]()
        moves = [move for move in solver.model.rays if move.per_view]
        errors = self.holdout.errors(self._refitted(solver, solver.table, [])) if moves else None
        first = solver.model.first_widths()[0]
        angles, used = solver.model.nominal.angles_deg, solver.data.used_views()
        order = views_by_angle(angles, used)
        for move in moves:
            assert errors is not None
            simpler = self.without(solver, move.name)
            rivals = self.holdout.errors(simpler)
            result, column = gain(errors, rivals), solver.model.index[move.name]
            # Where much is at stake and the few held-out pixels cannot tell, the replicates do.
            jitter = np.diff(solver.table[order, column]).std() / 2**0.5
            much = jitter > _MUCH * first[column]
            wins = result.share > (-min(2 * result.luck, _TIE) if much else result.luck)
            least, most = _reality(solver if wins else simpler, move, self.holdout)
            wins &= most > _LEAST_REALITY
            unexplained = 1 - (self.holdout.noise / max(rms(errors), 1e-30)) ** 2
            withheld = solver.table - simpler.table
            rungs[move.name] = Rung(wins, result.share, unexplained, least, withheld)
            if not rungs[move.name].holds:
                solver, errors = replace(simpler, hold_noise=False), rivals
        return solver, rungs

    def without(self, solver: Solver, name: str) -> Solver:
        table = solver.table.copy()
        table[:, solver.model.index[name]] = 0
        return self._refitted(solver, table, [name])

    def prefers(
        self, solver: Solver, move: RayBlock, rung: Rung, candidates: Array, jitters: bool
    ) -> bool:
        """Whether the first of two `candidates` for `move` predicts unseen pixels clearly better.

        A scanner that `jitters` may well drift too, so there a smaller gain will do.
        """
        # Faults of the model that are left unexplained could as well have made a small gain.
        worthwhile = _WORTHWHILE * rung.unexplained
        if rung.gain < worthwhile / 2 or rung.reality < _DRIFT_REALITY:
            return False
        if move.name in self._preferred:
            return self._preferred[move.name]
        errors = []
        for column in candidates:
            table = solver.table.copy()
            table[:, solver.model.index[move.name]] = column
            errors.append(self.holdout.errors(self._refitted(solver, table, [move.name])))
        result = gain(*errors)
        clear = _DRIFT_DEVIATIONS * result.luck
        smaller = worthwhile / 2 if move.imitable else min(clear, worthwhile / 2)
        needed = smaller if jitters else max(clear, worthwhile)
        return self._preferred.setdefault(move.name, result.share > needed)

    def _refitted(self, solver: Solver, table: Table, held: list[str]) -> Solver:
        """From a blank image, because one that has grown around a geometry favours it."""
        first, *finer = self.levels
        model = solver.model.without(held)
        # A lean would make up for the young image's missing cone.
        refit = Solver.fresh(first, model.without(["lean"]), table, solver.settings)
        refit.widths, refit.excess, refit.relief = solver.widths, self.fit.excess, self.fit.relief
        for level in finer:
            refit = moved_to(refit, level)
        refit.noise, refit.hold_noise = self.fit.noise, True
        steps, iterations = self.levels[-1].schedule(1.0)
        for _ in range(max(1, min(steps // 2, _MOST_STEPS))):
            refit.step(iterations)
        return replace(refit, model=model, coarser_table=solver.coarser_table)


def _reality(solver: Solver, move: RayBlock, holdout: Holdout) -> tuple[float, float]:
    """How much a jiggle of `move` spoils the held-out pixels, over how much it changes them.

    Noise gives even a round object's image features to lock on to, but those predict nothing.
    Returns the ratio less and plus its standard deviation.
    """
    model = solver.model.freeing([move.name])
    freed = replace(solver, model=model, hold_noise=True, widths=solver.widths.copy())
    freed.widths[:, solver.model.index[move.name]] = 1e3
    elimination = freed.linearise().system.elimination
    assert elimination is not None
    variances, steps = download(
        elimination.variances(), elimination.easiest_moves(model.moving.index(move))
    )
    variances = freed.spread(variances)[solver.data.used_views(), solver.model.index[move.name]]
    pixel = solver.pixel(move)
    size = np.clip(
        _JIGGLE_DEVIATIONS * np.sqrt(np.median(variances)), _LEAST_JIGGLE_PX * pixel, 4 * pixel
    )
    jiggle = np.zeros_like(solver.table)
    jiggle[:, model.columns()[: model.per_view]] = size * steps

    middle, *sides = (
        holdout.errors(replace(solver, table=solver.table + sign * jiggle)) for sign in (0, 1, -1)
    )
    changes = (torch.stack(sides) - middle).double()
    known = changes.isfinite().all(0)
    changes = changes.where(known, 0)
    luck = 2 * changes.sum(0) * middle.where(known, 0)
    changed, total, spread = floats(changes.square().sum(), luck.sum(), luck.norm())
    if not changed:
        return 0.0, 0.0
    ratio, deviation = 1 + total / changed, spread / changed
    return min(max(ratio - deviation, 0), 1), ratio + deviation
