"""The review of the blocks that selection has freed, and the estimates that come of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct.data.extent import is_interior
from tomocal.calibration.direct.evidence.holdout import Holdout
from tomocal.calibration.direct.evidence.patches import patches_of
from tomocal.calibration.direct.evidence.replicates import Replicator
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.judge.closure import fails_to_close
from tomocal.calibration.judge.gain import Gain, rms
from tomocal.calibration.judge.replicates import Replicates, ViewErrors
from tomocal.calibration.judge.selection import FINEST_PX, Patches, Score
from tomocal.calibration.judge.verdict import NOT_ASKED, TOO_SMALL
from tomocal.calibration.judge.weighing import (
    Corrections,
    Trial,
    is_real,
    is_rough,
    weigh_shared,
    weigh_views,
)
from tomocal.calibration.result import Decision
from tomocal.geometry.sampling import views_by_angle
from tomocal.geometry.travel import is_free_path
from tomocal.model.block import Array, Block, RayBlock
from tomocal.model.model import Model, Table

_SAMPLED_LEVEL_COST, _SAMPLES = 2e6, 16
# A shared block takes one solve, not one for each sample.
_SHARED_ALLOWANCE = 5


@dataclass(frozen=True, eq=False)
class Estimate:
    """`table` is zero for what is not kept, whose variances then include what was withheld."""

    table: Table
    variances: Table
    decisions: dict[str, Decision]
    drifts: dict[str, float]


@dataclass(eq=False)
class Review:
    """Of `fit`, which has not seen the held-out pixels. `wanted` holds all that the user asked for.

    Replicates are drawn on the finest of `levels` that is cheap. `far_off` has the views that were
    shown to be far off, for each block where that was looked into.
    """

    fit: Solver
    wanted: Model
    levels: list[Level]
    holdout: Holdout
    generator: np.random.Generator
    far_off: dict[str, NDArray[np.bool_]]
    further_variances: Array | float = 0.0
    """For each block, from a motion. That was fitted with them, so it is no reason to drop one."""
    dropped: dict[str, Corrections] = field(default_factory=dict)
    _gains: dict[tuple[frozenset[RayBlock], bool], Gain] = field(default_factory=dict)

    @cached_property
    def reviewed(self) -> Solver:
        """The fit without the blocks of each view that do not stand up."""
        solver = self.fit
        weighed = {block: weigh_views(block, self._trial(solver, block)) for block in self._own}
        standing = solver.model.without([b.name for b in weighed if not weighed[b].stands])
        for block, corrections in weighed.items():
            if not (corrections.stands or block.needed(standing)):
                self.dropped[block.name] = corrections
                solver = solver.with_values(block.name, 0.0)
                solver.table[self._order, solver.model.index[block.name]] = corrections.values
        return (
            _continued(replace(solver, model=solver.model.without(self.dropped)))
            if self.dropped
            else solver
        )

    def gain_of(self, block: RayBlock, values: Array) -> Gain:
        """Of the fit over one that holds `block` at `values`, which are in order of angle.

        Blocks that are only roughly known may stand in for each other, so they go to zero together.
        """
        held = [block] if values.any() else {block, *filter(self._is_rough, self._own)}
        if (key := (frozenset(held), bool(values.any()))) not in self._gains:
            table = self.fit.table.copy()
            table[self._order[:, None], self.wanted.columns(held)] = values[:, None]
            model = self.fit.model.without([one.name for one in held])
            rival = _continued(replace(self.fit, table=table, model=model))
            self._gains[key] = Gain.of(self._continued_errors, self.holdout.errors(rival))
        return self._gains[key]

    def _is_rough(self, block: RayBlock) -> bool:
        trial = self._trial(self.fit, block)
        return is_rough(float(np.median(trial.errors.variances)), trial.prior)

    @property
    def _own(self) -> list[RayBlock]:
        return [block for block in self.fit.model.rays if block.per_view]

    def estimate(self, solver: Solver) -> Estimate:
        """`solver` is the reviewed fit, carried on to the finest level."""
        found = Estimate(solver.table.copy(), self.wanted.first_widths() ** 2, {}, {})
        for block in self._asked:
            self._estimate_views(found, solver, block)
        if shared := [block for block in self.wanted.rays if not block.per_view]:
            columns, values = solver.model.columns(shared), solver.table[0]
            cheap = self._cheap(self.reviewed, _SHARED_ALLOWANCE * self._budget)
            replicator = Replicator(cheap, self.generator)
            variances, links = replicator.shared()
            coarser = (values if solver.coarser_table is None else solver.coarser_table[0])[columns]
            # The voxels' bias shrinks fourfold from level to level. But blur hides the grid's edge.
            comparable = (coarser != 0) & [not block.rescales for block in shared]
            variances += ((values[columns] - coarser) / 3) ** 2 * comparable
            variances += (values[columns] * [block.lag for block in shared]) ** 2
            unseen = [b.name for b in self._asked if found.decisions[b.group].reason == b.unseen]
            is_unseen = [block.shown_by in unseen for block in shared]
            variances = np.where(is_unseen, found.variances[0, columns], variances)
            own, follows = self.wanted.columns(self._own), np.zeros(len(shared))
            changes = found.table - solver.table
            if (np.mean(changes[:, own] ** 2 - found.variances[:, own] / 2, axis=0) > 0).any():
                follows = replicator.following(changes)
            kept = [name for name, decision in found.decisions.items() if decision.kept]
            found.table[:, columns], found.variances[:, columns], decisions = weigh_shared(
                shared, values[columns] + follows, variances + follows**2, links, kept
            )
            found.decisions.update({decision.unknown: decision for decision in decisions})
        found.variances[:] += self.further_variances
        return found

    def _estimate_views(self, found: Estimate, solver: Solver, block: RayBlock) -> None:
        where = self._order, solver.model.index[block.name]
        prior, reason = found.variances[0, where[1]], TOO_SMALL
        if block in solver.model.rays:
            corrections = weigh_views(block, trial := self._trial(solver, block))
            if block.needed(solver.model):
                corrections = replace(corrections, values=trial.fitted)
        elif block.name in self.dropped:
            corrections = self.dropped[block.name]
        else:
            # As well known as a fit would have known it, and off by what the residual shows.
            variance = 1 / (
                1 / prior + 1 / (self._least_variance(block) + (2 * self._scores[block].size) ** 2)
            )
            corrections, reason = Corrections(np.zeros(1), np.array(variance)), NOT_ASKED
        found.table[:, where[1]] = 0
        found.table[where], found.variances[where] = corrections.values, corrections.variances
        found.drifts[block.name], kept = corrections.drift, bool(corrections.values.any())
        if kept:
            found.variances[where] += block.pinned_variance(
                solver.model, solver.widths[where] ** -2
            )
            share = min(1, corrections.values.std() / solver.table[where].std())
            reason = f"The residual asked for them, and {share:.0%} of their size replicates."
        elif block.unseen and self._least_variance(block) > prior / 4:
            reason = block.unseen
        found.decisions[block.group] = Decision(block.group, kept, reason)

    def _least_variance(self, block: RayBlock) -> float:
        """Of one view's value. About half of what a view shows goes into the image."""
        return (2 * self._scores[block].variance + 1e-30) / max(
            self._realities[block][0], 1e-6
        ) ** 2

    def _trial(self, solver: Solver, block: RayBlock) -> Trial:
        model, column, order = solver.model, solver.model.index[block.name], self._order
        gauge = np.reshape(model.pinned(block, solver.widths), (-1, model.nominal.views))
        sharpening = min(1, _alone(solver)[column] / self._replicates[1][column])
        prior, fitted = np.mean(solver.widths[order, column] ** 2), solver.table[order, column]
        return Trial(
            fitted,
            ViewErrors.of(self._replicates[0][order, column], gauge[:, order], prior, sharpening),
            self._realities[block],
            self._unexplained,
            model.first_widths()[0, column] ** 2,
            FINEST_PX * solver.pixel(block) / solver.data.factor,
            partial(self.gain_of, block),
            fails_to_close(fitted, model.nominal.angles_deg[order]),
            self.far_off[block.name][order] if block.name in self.far_off else None,
            block.needs_outline and is_interior(solver.data, solver.geometry),
            is_free_path(model.nominal),
        )

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return views_by_angle(self.wanted.nominal.angles_deg, self.fit.data.used_views())

    @cached_property
    def _errors(self) -> Array:
        return self.holdout.errors(self.fit)

    @cached_property
    def _unexplained(self) -> float:
        """Edges too sharp for a blurred fit spoil its predictions, but cannot mislead it."""
        blurred = self.fit.level.white_noise / self.fit.misfit() if self.fit.data.is_blurred else 0
        return max(0.0, 1 - max(self.holdout.noise / rms(self._errors), blurred) ** 2)

    @property
    def _asked(self) -> list[RayBlock]:
        return [block for block in self.wanted.rays if block.per_view]

    @property
    def _free(self) -> list[Block]:
        return [block for block in self.fit.model.moving if block.per_view]

    @cached_property
    def _patches(self) -> Patches:
        return patches_of(self.fit, self._asked)

    @cached_property
    def _scores(self) -> dict[RayBlock, Score]:
        return {block: self._patches.score(block, self._free) for block in self._asked}

    @cached_property
    def _realities(self) -> dict[RayBlock, tuple[float, float]]:
        """A block that rests on noise alone must not hide the others, so the least real leaves."""
        free, asked, found = self._free, self._asked, {}
        while True:
            found.update({block: self._reality(block, free) for block in asked})
            unreal = [block for block in asked if block in free and not is_real(found[block])]
            if len(unreal) < 2:
                return found
            least = min(unreal, key=lambda block: found[block][1])
            free = [block for block in free if block != least]
            asked = [block for block in unreal if block != least]

    def _reality(self, block: RayBlock, free: Sequence[Block]) -> tuple[float, float]:
        score, pixel = self._patches.score(block, free), self.fit.pixel(block)
        size, jiggle = np.clip(3 * score.variance**0.5, 0.7 * pixel, 4 * pixel), self.wanted.zeros()
        # By turns, or the volume would go along with a common shift.
        sizes = size * (-1) ** np.arange(len(jiggle))[:, None]
        jiggle[:, self.wanted.columns(self._patches.blocks)] = sizes * score.direction
        rays = self.wanted.rays
        overshoots = abs(jiggle[:, self.wanted.columns(rays)]) / [one.longest_step for one in rays]
        jiggle /= overshoots.max(axis=1, keepdims=True, initial=1.0)
        return self.holdout.reality(self.fit, jiggle, self._errors)

    def _cheap(self, solver: Solver, budget: float) -> Solver:
        """On the finest level that has at most `budget` samples, with all shared blocks free."""
        fitting = [level for level in self.levels if level.samples <= budget]
        level = max([*fitting, self.levels[0]], key=lambda level: level.samples)
        shared = [block.name for block in self.wanted.rays if not block.per_view]
        solver = replace(solver, model=solver.model.freeing(shared))
        if level.data.factor != solver.data.factor:
            solver = solver.on_level(level)
            solver.settle_image(3, 8)
        solver.measure_errors()
        return replace(solver, hold_noise=True)

    @property
    def _budget(self) -> float:
        """Covers a quarter of the fit's columns. Fewer miss detail, and overstate the errors."""
        return max(_SAMPLED_LEVEL_COST, self.levels[-1].samples / 15)

    @cached_property
    def sampled(self) -> Solver:
        return self._cheap(self.fit, self._budget)

    @cached_property
    def _replicates(self) -> tuple[Replicates, Array]:
        most = np.clip(_SAMPLES**2 / len(self.sampled.image), _SAMPLES // 2, _SAMPLES)
        samples = np.clip(_SAMPLES * self._budget / self.sampled.level.samples, 4, most)
        return Replicator(self.sampled, self.generator).sampled(int(samples)), _alone(self.sampled)

    @cached_property
    def _continued_errors(self) -> Array:
        """A rival's further steps must not count in its favour."""
        return self.holdout.errors(_continued(replace(self.fit)))


def _continued(solver: Solver) -> Solver:
    solver.hold_noise = True
    steps, iterations = solver.level.schedule(1.0)
    for _ in range(1 + (steps > 3)):
        solver.step(iterations)
    return replace(solver, hold_noise=False)


def _alone(solver: Solver) -> Array:
    """Each block's variance in the median view, if the image were known and it had no prior."""
    assert solver.information is not None
    return np.median(1 / solver.information[solver.data.used_views()], axis=0)
