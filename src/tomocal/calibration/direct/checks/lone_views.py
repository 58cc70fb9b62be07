"""Single views whose angle the fit has moved far: are they really off?"""

from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct.descent import moved_to
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.solve.weights import view_misfits
from tomocal.calibration.judge.shrinkage import jumps, stand_out
from tomocal.geometry.sampling import views_by_angle
from tomocal.model.blocks.views import ANGLES

# At its label, and in line with its neighbours, a view must misfit this many times as much.
_CONFIRMING = 2.0
_ITERATIONS = 10


def with_lone_views_tried(
    solver: Solver, levels: list[Level]
) -> tuple[Solver, dict[str, NDArray[np.bool_]]]:
    """The fit with such views put back unless an image made without them agrees; and those it does.

    A view can leap to its mirror image's angle, or slip into a gap that no other view covers.
    """
    column, used = solver.model.index["angles"], solver.data.used_views()
    order = views_by_angle(solver.model.nominal.angles_deg, used)
    leaps, fitted = np.zeros(len(used)), solver.table[order, column]
    leaps[order] = jumps(fitted) * stand_out(fitted, solver.pixel(ANGLES) / 8)
    if not (lone := leaps != 0).any():
        return solver, {ANGLES.name: lone}

    # From a blank image: in a gap, one that was fitted to these views would keep their imprint.
    first, *finer = (replace(level, data=level.data.without_views(lone)) for level in levels)
    blank = Solver.fresh(first, solver.model, solver.table, solver.settings)
    image = reduce(moved_to, finer, blank).image
    without = replace(solver.level, data=solver.data.without_views(lone))
    others = replace(solver, level=without, image=image, hold_noise=True, dual=None)
    others.settle_image(3, _ITERATIONS)
    put_back, at_labels = solver.table.copy(), solver.table.copy()
    put_back[:, column] -= leaps
    # Its neighbours' angles can be artefacts too.
    at_labels[lone, column] = 0
    (found, _), (in_line, refitted), (labelled, _) = (
        _placed(replace(others, level=solver.level, table=table))
        for table in (solver.table, put_back, at_labels)
    )
    confirmed = lone & (np.minimum(in_line, labelled) > _CONFIRMING * found)
    if (false := lone & ~confirmed).any():
        solver = replace(solver, image=others.image, dual=None, widths=solver.widths.copy())
        solver.table = np.where(false[:, None], refitted, solver.table)
        solver.widths[false, column] = np.median(solver.widths[used, column])
    return solver, {ANGLES.name: confirmed}


def _placed(solver: Solver) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each view's misfit once its other unknowns suit its angle, and the table then."""
    solver.model = solver.model.only([b.name for b in solver.model.moving if b.per_view]).without(
        ["angles"]
    )
    for _ in range(3 * bool(solver.model.free)):
        solver.history = None
        solver.step(0)
    return view_misfits(*solver.residual()).cpu().numpy(), solver.table
