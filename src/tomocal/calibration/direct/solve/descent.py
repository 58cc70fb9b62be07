"""The coarse-to-fine descent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from tomocal.calibration.direct.model.extent import meets_edge
from tomocal.calibration.direct.model.parameters import INDEX, Parameters
from tomocal.calibration.direct.model.widths import first_widths, learnt_widths
from tomocal.calibration.direct.solve.angle_search import match_views
from tomocal.calibration.direct.solve.observability import (
    angle_floor_deg,
    model_error_floor_deg,
    row_floor_px,
)
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry.coverage import covered_arc_deg

_MATCHED_SIZE = 96
_LEAST_RELIEF = 0.03
_COSTLY = 6e6
_LIMITED_RANGE_PATIENCE = 4
_SETTLED_PX = 0.015
_FLOORS = {"angle": angle_floor_deg, "shift_v": row_floor_px}


@dataclass(eq=False)
class Descent:
    """Frees each unknown at the first level that can see it, and learns the prior as it goes."""

    wanted: Parameters
    object_in_grid: bool
    on_step: Callable[[Solver, float], None]
    floors: dict[str, float] = field(default_factory=dict)
    """For the angles and the shifts along the axis, the least error bar that the data allow."""

    angles_misled: bool = False

    def run(self, start: Solver, levels: list[Level]) -> Solver:
        """Descend; and again with the angles held, if errors of the model could explain them."""
        solver = self._descend(replace(start), levels)
        if "angle" not in solver.parameters.free:
            return solver
        floor = self.floors["angle"] = max(self.floors["angle"], model_error_floor_deg(solver))
        corrections = solver.table[solver.level.used_views(), INDEX["angle"]]
        self.angles_misled = floor > max(
            solver.settings.angle_prior_deg / 4, corrections.std() / 10
        )
        return self._descend(start, levels) if self.angles_misled else solver

    def _descend(self, solver: Solver, levels: list[Level]) -> Solver:
        for depth, level in enumerate(levels):
            if level.data is not solver.level:
                solver = solver.on_level(level.data, level.grid, level.white_noise)
                solver.settle_image(1, 5)
            steps, iterations = level.schedule(solver.settings.effort)
            if depth == 0:
                steps *= 2
                solver.parameters = self.wanted.without([*_FLOORS, "tilt", *self._scale()])
                self.refine(solver, 2, iterations, learn=False)
            elif level.samples > _COSTLY and not {"angle", "shift_u"} & set(self.wanted.free):
                steps = math.ceil(steps / 2)
            solver.relief = _relief(solver)
            self._choose_unknowns(solver, may_anchor=depth > 0 or len(levels) == 1)
            if (
                level.samples <= _COSTLY
                and "angle" in solver.parameters.free
                and _arc(solver) < 180
            ):
                # Stretching a limited range hardly changes the data, so that error dies slowly.
                steps *= _LIMITED_RANGE_PATIENCE
            matching = level.grid.size <= _MATCHED_SIZE and "angle" in solver.parameters.free
            self.refine(solver, steps, iterations, matching=matching)
        return solver

    def refine(
        self,
        solver: Solver,
        steps: int,
        iterations: int,
        learn: bool = True,
        matching: bool = False,
    ) -> None:
        first = first_widths(self.wanted, solver.settings.angle_prior_deg)
        solver.history = None
        for step in range(steps):
            before = solver.geometry
            if matching:
                match_views(solver)
            self.on_step(solver, solver.step(iterations))
            if learn and solver.parameters.free and solver.variances is not None:
                solver.widths = learnt_widths(
                    solver.parameters,
                    solver.table,
                    solver.variances,
                    solver.widths,
                    first,
                    solver.level.used_views(),
                )
            after = solver.geometry
            moves = (
                np.deg2rad(after.angles_deg - before.angles_deg).std() * solver.grid.size / 2,
                np.deg2rad(after.axis_tilt_deg - before.axis_tilt_deg) * solver.grid.size / 2,
                (after.shift_v_px - before.shift_v_px).std() / solver.level.factor,
                np.abs(after.detector_coordinates() - before.detector_coordinates()).mean()
                / (after.pixel_size * solver.level.factor),
            )
            if step > 0 and solver.level.factor > 1 and np.abs(moves).max() < _SETTLED_PX:
                break

    def _scale(self) -> list[str]:
        """A linear stretch of the detector only rescales an object whose size is unknown."""
        return [] if self.wanted.anchored else ["detector_1"]

    def _choose_unknowns(self, solver: Solver, may_anchor: bool) -> None:
        if self.object_in_grid and (may_anchor or "detector_1" in self.wanted.free):
            self.wanted = replace(
                self.wanted, anchored=self.wanted.anchored or meets_edge(solver.image)
            )
        blind = self._scale() + (["angle"] if self.angles_misled else [])
        first = first_widths(self.wanted, solver.settings.angle_prior_deg)[0]
        for name, floor in _FLOORS.items():
            if name in self.wanted.free:
                self.floors[name] = min(self.floors.get(name, np.inf), floor(solver))
                if self.floors[name] > first[INDEX[name]] / 3:
                    blind.append(name)
        if solver.level.values.shape[2] < 2:
            blind.append("tilt")
        solver.parameters = self.wanted.without(blind)


def _arc(solver: Solver) -> float:
    return covered_arc_deg(solver.parameters.nominal.angles_deg, 180.0)[1]


def _relief(solver: Solver) -> float:
    """Over a limited range the prior stretches the angles, and more slices need it less."""
    if _arc(solver) == 180:
        return 1.0
    return max((_arc(solver) / 180) ** 2 / math.sqrt(len(solver.image)), _LEAST_RELIEF)
