"""The coarse-to-fine descent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from tomocal.calibration.direct.data.extent import meets_edge
from tomocal.calibration.direct.solve.angle_search import match_views
from tomocal.calibration.direct.solve.hardening import fit_response
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.solve.widths import learnt_widths
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.model import Model

_MATCHED_SIZE = 96
_LEAST_RELIEF, _LEANING_RELIEF = 0.03, 0.2
_COSTLY, _CURVES_COST = 6e6, 4e6
_LIMITED_RANGE_PATIENCE, _PLACING_PATIENCE = 4, 5
_SETTLED_PX = 0.015
_FEWEST_STEPS, _SETTLING_ITERATIONS = 3, 12


@dataclass(eq=False)
class Descent:
    """Fits the `wanted` unknowns level by level, and learns their prior as it goes."""

    wanted: Model
    object_in_grid: bool
    on_step: Callable[[Solver, Tensor], None]

    def begin(self, solver: Solver, level: Level) -> Solver:
        """The coarsest level, where the axis is found before anything else may move."""
        solver = replace(solver)
        late = [block.name for block in self.wanted.moving if not block.early]
        solver.model = self.wanted.without([*late, *self._scale()])
        self.refine(solver, 2, level.schedule(1.0)[1], learn=False)
        if solver.model.curves:
            # Before the angles can stand in for it.
            fit_response(solver)
        return self._on(solver, level, first=True)

    def onwards(self, solver: Solver, levels: Sequence[Level]) -> Solver:
        for level in levels:
            solver = replace(moved_to(solver, level), coarser_table=solver.table)
            solver = self._on(solver, level, first=False)
        return solver

    def _on(self, solver: Solver, level: Level, first: bool) -> Solver:
        steps, iterations = level.schedule(solver.settings.effort * (1 + first))
        if level.samples > _COSTLY and not any(move.per_view for move in self.wanted.rays):
            steps = math.ceil(steps / 2)
        solver.relief = _relief(solver)
        sees_edge = not first or level.data.factor == 1 or "detector_1" in self.wanted.free
        if self.object_in_grid and sees_edge:
            cut = self.wanted.anchored or meets_edge(solver.image, level.data.factor > 1)
            self.wanted = replace(self.wanted, framed=True, anchored=cut)
        rows = level.data.values.shape[2]
        # With fewer views than an image needs, it hides a tilt, and resampling then decides it.
        needed = level.grid.size * (np.pi / 2 if level.data.factor == 1 else 1)
        sliced = not isinstance(level.grid, VolumeGrid)
        sparse = sliced and not first and level.data.used_views().sum() < needed
        unseen = ["tilt"] * bool(rows < 2 or sparse) + ["shifts_along"] * (
            not level.shows_shifts_along
        )
        solver.model = self.wanted.without([*self._scale(), *unseen])
        if "detector_1" in solver.model.free:
            _overfill_grid(solver)
        turning = "angles" in solver.model.free
        if turning and level.samples <= _COSTLY and _arc(solver) < 180:
            # Stretching a limited range hardly changes the data, so that error dies slowly.
            steps *= _LIMITED_RANGE_PATIENCE
        elif self._places_object(solver) and level.data.factor == 1 and level.samples <= _COSTLY:
            # Only the pixels along the grid's edge pull the object into place, so it creeps there.
            steps *= _PLACING_PATIENCE
        sharpens = "distance" in solver.model.free
        if sharpens and steps < _FEWEST_STEPS and not first:
            solver.settle_image(2, _SETTLING_ITERATIONS)
            steps, iterations = _FEWEST_STEPS, _SETTLING_ITERATIONS
        small = level.grid.size <= _MATCHED_SIZE
        self.refine(solver, steps, iterations, matching=turning and small and sliced)
        if small and solver.model.curves and (first or level.samples <= _CURVES_COST):
            fit_response(solver)
            self.refine(solver, 2, iterations)
        return solver

    def refine(
        self,
        solver: Solver,
        steps: int,
        iterations: int,
        learn: bool = True,
        matching: bool = False,
    ) -> None:
        solver.history = None
        iterations *= 3 if "lean" in solver.model.free else 1
        for step in range(steps):
            before, table = solver.geometry, solver.table
            if matching:
                match_views(solver)
            self.on_step(solver, solver.step(iterations))
            if learn and solver.model.moving and solver.variances is not None:
                solver.widths = learnt_widths(
                    solver.model,
                    solver.table,
                    solver.variances,
                    solver.widths,
                    solver.data.used_views(),
                )
            after = solver.geometry
            moves = (
                np.deg2rad(after.angles_deg - before.angles_deg).std() * solver.grid.size / 2,
                np.deg2rad(after.axis_tilt_deg - before.axis_tilt_deg) * solver.grid.size / 2,
                (after.shift_v_px - before.shift_v_px).std() / solver.data.factor,
                np.abs(after.detector_coordinates() - before.detector_coordinates()).mean()
                / (after.pixel_size * solver.data.factor),
                *(
                    np.abs(solver.table - table)[:, solver.model.index[move.name]].mean()
                    / solver.pixel(move)
                    for move in solver.model.rays
                    if move.name in ("scale", "nod", "roll", "centre_row", "lean", "distance")
                ),
            )
            if step > 0 and solver.data.factor > 1 and np.abs(moves).max() < _SETTLED_PX:
                break

    def _places_object(self, solver: Solver) -> bool:
        free = solver.model.free
        return self.wanted.anchored and ("shifts_across" in free or "detector_1" in free)

    def _scale(self) -> list[str]:
        """A linear stretch of the detector only rescales an object whose size is unknown."""
        return [] if self.wanted.anchored else ["detector_1"]


def moved_to(solver: Solver, level: Level) -> Solver:
    solver = solver.on_level(level)
    # The lean would make up for what a coarser image lacks, and it returns only slowly.
    solver.settle_image(*((2, _SETTLING_ITERATIONS) if solver.model.nominal.lean_deg else (1, 5)))
    return solver


def _overfill_grid(solver: Solver) -> None:
    """Stretch the detector until the object sticks out of the grid by a pixel.

    The grid's edge pushes an object back in, but hardly draws one that blur has left too small.
    """
    solver.table = solver.table.copy()
    solver.table[:, solver.model.index["detector_1"]] += solver.geometry.columns / solver.grid.size
    solver.settle_image(1, 5)


def _arc(solver: Solver) -> float:
    angles = solver.model.nominal.angles_deg[solver.data.used_views()]
    return covered_arc_deg(angles, 180.0)[1]


def _relief(solver: Solver) -> float:
    """The prior pulls on a lean, and stretches a limited range. More slices need it less."""
    if solver.model.nominal.lean_deg:
        return _LEANING_RELIEF
    if _arc(solver) == 180:
        return 1.0
    return max((_arc(solver) / 180) ** 2 / math.sqrt(len(solver.image)), _LEAST_RELIEF)
