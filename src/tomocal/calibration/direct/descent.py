"""The descent from coarse to fine, which frees the blocks that each level asks for."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomocal.calibration.direct.data.extent import meets_edge
from tomocal.calibration.direct.evidence.patches import patches_of
from tomocal.calibration.direct.solve.hardening import fit_response
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.solve.widths import learnt_widths
from tomocal.calibration.direct.start.searches import match_views, overfill_grid
from tomocal.calibration.judge.selection import Patches, select
from tomocal.model.block import Block, RayBlock
from tomocal.model.model import Model

_SEARCHED_SIZE = 96
_LEAST_RELIEF, _VOLUME_RELIEF = 0.03, 0.5
_COSTLY = 6e6
_SETTLED_PX = 0.015
# Coarse voxels make up errors. They must find this many times the smallest correction to free a
# block on the next level, and to fit it themselves.
_COARSE_ASKS, _COARSE_FITS = 4, 10


@dataclass(eq=False)
class Descent:
    """Of the `wanted` blocks, those of each view wait to be asked for.

    Their last chance is on the level that is binned by `judged_factor`.
    """

    wanted: Model
    object_in_grid: bool
    judged_factor: int
    on_step: Callable[[Solver, float], None]

    def begin(self, solver: Solver) -> Solver:
        """The coarsest level, where the axis is found before anything else may move."""
        early = [b.name for b in (*self.wanted.moving, *self.wanted.curves) if b.early]
        solver = self._with_free(solver, early)
        self.refine(solver, 2, learn=False)
        solver = select(_Refit(self, solver), [b for b in self.waiting(solver) if b.early]).solver
        if solver.model.curves:  # Before the rays can stand in for it.
            fit_response(solver)
        return self._on(solver, first=True)

    def onwards(self, solver: Solver, levels: Sequence[Level]) -> Solver:
        for level in levels:
            # Finer voxels can imitate errors that coarse ones cannot, so those are asked too.
            waiting, asked = self.waiting(solver), []
            if waiting:
                asked = _patches(solver, waiting, _COARSE_ASKS).asked_for(waiting)
            solver = replace(moved_to(solver, level), coarser_table=solver.table)
            solver = self._on(solver, first=False, asked=asked)
        return solver

    def _on(self, solver: Solver, first: bool, asked: Sequence[Block] = ()) -> Solver:
        level, rescales = solver.level, any(block.rescales for block in self.wanted.rays)
        if self.object_in_grid and (rescales or not first or level.data.factor == 1):
            cut = self.wanted.anchored or meets_edge(solver.image, level.data.factor > 1)
            self.wanted = replace(self.wanted, framed=True, anchored=cut)
        solver = self._with_free(replace(solver, relief=_relief(solver)), self.wanted.free, first)
        if any(block.rescales for block in solver.model.rays):
            solver = overfill_grid(solver)
        searched = level.grid.size <= _SEARCHED_SIZE
        solver = self.freeing(solver, asked)
        steps = math.ceil(level.schedule(solver.settings.effort)[0] / 2)
        is_settled = self.refine(solver, steps)
        if searched and (matched := match_views(solver, self.wanted)) is not solver:
            # Freed for a single view, the angles would stand in for errors that are yet to show.
            early = [block for block in self.waiting(solver, first) if block.early]
            asked = patches_of(solver, early).asked_for(early) if early else []
            solver = self.freeing(self._with_free(matched, self.wanted.free, first), asked)
            is_settled = False
        selected = select(_Refit(self, solver, first), self.waiting(solver, first)).solver
        if selected.model.rays == solver.model.rays and not is_settled:
            self.refit(selected, first, taken=steps)
        bends = solver.table[0, solver.model.columns(solver.model.curves)].any()
        is_due = first or (bends and level.samples <= _COSTLY)
        if searched and solver.model.curves and is_due and fit_response(selected):
            self.refine(selected, 2)
        return selected

    def refit(self, solver: Solver, first: bool, taken: int = 0) -> None:
        """Take all the steps that its level gets, of which some are `taken` already."""
        level, model = solver.level, solver.model
        steps = level.schedule(solver.settings.effort)[0] * (1 + first) - taken
        if level.samples <= _COSTLY:
            steps *= max((block.patience(model) for block in model.rays), default=1)
        self.refine(solver, steps, searches=level.grid.size <= _SEARCHED_SIZE)

    def refine(
        self, solver: Solver, steps: int, learn: bool = True, searches: bool = False
    ) -> bool:
        """Whether the geometry has settled."""
        solver.history, iterations = None, solver.level.schedule(1.0)[1]
        rays, used = solver.model.rays, solver.data.used_views()
        is_costly = solver.data.factor < self.judged_factor
        least = _SETTLED_PX / (1 if solver.data.factor > 1 or is_costly else 10)
        for step in range(steps):
            before = solver.table
            if searches and (table := match_views(solver, solver.model).table) is not before:
                solver.table, solver.history = table, None
            self.on_step(solver, solver.step(iterations))
            if learn and solver.information is not None:
                solver.widths = learnt_widths(
                    solver.model, solver.table, solver.information, solver.widths, used
                )
            moves = np.abs(solver.table - before).mean(0)[solver.model.columns(rays)]
            if (step or is_costly) and (moves < [least * solver.pixel(one) for one in rays]).all():
                return True
        return False

    def _with_free(self, solver: Solver, names: Collection[str], first: bool = True) -> Solver:
        """A block of each view is free once it has moved."""
        for block in self.hidden(solver):
            solver = solver.with_values(block.name, 0.0)
        held = [
            block.name
            for block in self.wanted.moving
            if not self._shows(solver, block, first)
            or (block.per_view and not solver.values(block.name).any())
        ]
        return replace(solver, model=self.wanted.only(names).without(held))

    def freeing(self, solver: Solver, blocks: Sequence[Block]) -> Solver:
        model = solver.model.freeing([block.name for block in blocks])
        needed = [block.name for block in self.wanted.rays if block.needed(model)]
        return replace(solver, model=model.freeing(needed))

    def hidden(self, solver: Solver) -> list[RayBlock]:
        return [block for block in self.wanted.rays if block.hidden(self.wanted, solver.geometry)]

    def waiting(self, solver: Solver, first: bool = True) -> list[Block]:
        blocks = [b for b in self.wanted.moving if b.per_view and b not in solver.model.moving]
        return [block for block in blocks if self._shows(solver, block, first)]

    def _shows(self, solver: Solver, block: Block, first: bool) -> bool:
        return not isinstance(block, RayBlock) or (
            not block.hidden(self.wanted, solver.geometry)
            and solver.projection.shows(block, finely=not first)
        )


@dataclass(frozen=True)
class _Refit:
    """A level's fit, as the judge sees it."""

    descent: Descent
    solver: Solver
    first: bool = False

    def patches(self, candidates: Sequence[Block]) -> Patches:
        is_coarse = self.solver.data.factor > self.descent.judged_factor
        # Were the early blocks held back, the later ones would stand in for them.
        times = _COARSE_ASKS if all(block.early for block in candidates) else _COARSE_FITS
        return _patches(self.solver, candidates, times if is_coarse else 1)

    def freeing(self, blocks: Sequence[Block]) -> "_Refit":
        solver = self.descent.freeing(self.solver, blocks)
        if solver.model.rays == self.solver.model.rays:  # The detector's blocks are linear.
            self.descent.refine(solver, 2)
        else:
            self.descent.refit(solver, self.first)
        return replace(self, solver=solver)


def _patches(solver: Solver, candidates: Sequence[Block], times: float) -> Patches:
    patches = patches_of(solver, candidates)
    return replace(patches, finest=patches.finest * times)


def moved_to(solver: Solver, level: Level) -> Solver:
    solver = solver.on_level(level)
    # Blocks would make up for the blur that a coarser image hands down, and return only slowly.
    solver.settle_image(*((2, 12) if solver.model.nominal.lean_deg else (1, 5)))
    return solver


def _relief(solver: Solver) -> float:
    """The prior fills what no view measures, and so pulls on the rays. More slices need it less."""
    if solver.level.is_volume:
        return _VOLUME_RELIEF
    if (share := solver.model.arc_deg / 180) == 1:
        return 1.0
    return max(share**2 / math.sqrt(len(solver.image)), _LEAST_RELIEF)
