"""Which fitted corrections the data support. The others go back to nominal."""

import numpy as np

from tomocal.calibration.direct.judge.verdict import Judgement
from tomocal.calibration.direct.model.parameters import DRIFT, INDEX, PER_VIEW, Table
from tomocal.calibration.direct.model.widths import first_widths
from tomocal.calibration.direct.solve.descent import Descent
from tomocal.calibration.direct.solve.solver import Solver

_MEAN_SQUARED_SCORE = 1.5
_OUTLIER_SCORE = 5.0
BLIND = {
    "angle": (
        "The views do not reveal their angles (a nearly round object, heavy noise or very few "
        "views), so the angles stay nominal."
    ),
    "shift_v": "The object does not change along the axis, so shifts along it stay nominal.",
    "detector_1": "The object's size is unknown, so the detector's pitch stays nominal.",
}


def supported_table(
    solver: Solver, variances: Table, descent: Descent, judgement: Judgement
) -> tuple[Table, Table, list[str]]:
    """The table to report, the expected squared error of each entry, and notes for the user."""
    table, variances, notes = solver.table.copy(), variances.copy(), []
    first = first_widths(descent.wanted, solver.settings.angle_prior_deg)
    used = solver.level.used_views()
    for name in descent.wanted.free:
        plane = INDEX[name]
        if name in DRIFT:
            continue
        if name not in solver.parameters.free:
            variances[:, plane] = 0 if name == "detector_1" else first[:, plane] ** 2
            notes += [BLIND[name]] if name in BLIND else []
            continue
        variances[:, plane] = np.maximum(variances[:, plane], descent.floors.get(name, 0.0) ** 2)
        scores = table[used, plane] ** 2 / variances[used, plane].clip(min=1e-30)
        clear = scores.mean() > _MEAN_SQUARED_SCORE or scores.max() > _OUTLIER_SCORE**2
        if name == "angle" and not solver.parameters.anchored:
            # The common rotation. Trusting the views near 0° narrows it, but only so far.
            squares = solver.widths[used, plane] ** 2
            variances[:, plane] += max(1 / np.sum(1 / squares), squares.mean() / len(squares) / 2)
        if not judgement.keep_fit or (name in PER_VIEW and not clear):
            variances[:, plane] += table[:, plane] ** 2
            table[:, plane] = 0
        if judgement.verdict == "unreliable" and not judgement.keep_fit:
            variances[:, plane] = np.maximum(variances[:, plane], first[:, plane] ** 2)
    return table, variances, notes
