"""The hearing of a fit: which of its per-view groups go on to the finest levels."""

from dataclasses import dataclass, replace

import numpy as np

from tomocal.calibration.direct.judge.error_bars import Estimate, estimate
from tomocal.calibration.direct.judge.holdout import Holdout
from tomocal.calibration.direct.judge.ladder import Ladder, Rung
from tomocal.calibration.direct.judge.lone_views import with_lone_views_tried
from tomocal.calibration.direct.judge.scatter import Scatter
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.model.model import Model


@dataclass(frozen=True, eq=False)
class Case:
    """The circumstances of a fit. Its data were divided by `scale`.

    The labels are tried on the coarsest level, unless an earlier stage has vouched for them.
    `rough` has it as it is, and then as it was before stray views were left out, since those may
    be the ones that give wrong labels away. `rival_px` is another centre that fitted as well at
    the start.
    """

    wanted: Model
    holdout: Holdout
    levels: list[Level]
    scale: float
    generator: np.random.Generator
    rough: tuple[Level, ...]
    rival_px: float | None


@dataclass(frozen=True, eq=False)
class Hearing:
    """What the ladder and the replicates showed. Without moves to fit there is no `scatter`."""

    ladder: Ladder
    rungs: dict[str, Rung]
    scatter: Scatter | None

    def weigh(self, solver: Solver) -> Estimate:
        if self.scatter is None:
            return Estimate(solver.table.copy(), 0 * solver.table, set(), {}, {})
        return estimate(solver, self.scatter, self.rungs, self.ladder)

    @property
    def dropped(self) -> list[str]:
        return [name for name, rung in self.rungs.items() if not rung.holds]


def hear(solver: Solver, case: Case) -> tuple[Solver, Hearing]:
    """The fit without the per-view groups that fail on the ladder or do not replicate."""
    levels = [level for level in case.levels if level.data.factor >= solver.data.factor]
    far_off = {}
    if solver.model.measured and "angles" in solver.model.free:
        solver, far_off["angles"] = with_lone_views_tried(solver, levels)
    ladder = Ladder(replace(solver), levels, case.holdout, far_off)
    solver, rungs = ladder.climb_down()
    moves = case.wanted.without([] if case.wanted.anchored else ["detector_1"]).rays
    scatter = Scatter.measure(solver, moves, rungs, case.levels, case.generator) if moves else None
    hearing = Hearing(ladder, rungs, scatter)
    kept = hearing.weigh(solver).kept
    for name in [name for name, rung in rungs.items() if rung.holds and name not in kept]:
        simpler = replace(ladder.without(solver, name), hold_noise=False)
        rungs[name] = replace(rungs[name], replicates=False, withheld=solver.table - simpler.table)
        solver = simpler
    return solver, hearing
