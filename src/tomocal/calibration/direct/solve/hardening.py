"""The curve of the detector's response, from the part of it that no image can imitate.

A joint fit would bend the response to whatever makes the image cheapest for its prior.
"""

from dataclasses import replace

import numpy as np
import torch

from tomocal.calibration.direct.model.slopes import Projected
from tomocal.calibration.direct.model.unknowns import INDEX, NUISANCES
from tomocal.calibration.direct.solve.solver import Solver

_FAINT_PRIOR = 0.02
_ITERATIONS = 20
# What else no image explains is worth about this many independent errors.
_INDEPENDENT_ERRORS = 50


def fit_response(solver: Solver) -> None:
    """One Newton step in the response. The image and the gains then have to catch up."""
    curves_fitted = [one for one in NUISANCES if one.name in solver.parameters.curves]
    loose = replace(
        solver,
        parameters=solver.parameters.without(["gain"]),
        table=solver.table.copy(),
        settings=replace(solver.settings, nonnegative=False),
        relief=_FAINT_PRIOR,
        dual=None,
    )
    # Each view's gain would stand in for the curve.
    loose.table[:, INDEX["gain"]] = 0
    model, peak = loose.linearise(), solver.parameters.peak
    system = model.system
    projected = Projected(system.operator(loose.image), loose.level, loose.geometry, peak)
    response = loose.parameters.detected(projected, loose.table)[1]
    parts = torch.stack(
        [*(curve.effect(projected) / response for curve in curves_fitted), model.residual]
    )
    left = (system.unexplained(parts, _ITERATIONS) * system.weights.sqrt()).flatten(1).double()
    products = (left @ left.T).cpu().numpy()

    columns, widths = (
        [INDEX[c.name] for c in curves_fitted],
        np.array([c.width for c in curves_fitted]),
    )
    curves, pulls, current = products[:-1, :-1], products[:-1, -1], solver.table[0, columns]
    rest = products[-1, -1] - pulls @ np.linalg.lstsq(curves, pulls, rcond=None)[0]
    precision = max(rest, 1e-12) / _INDEPENDENT_ERRORS / widths**2
    step = np.linalg.solve(curves + np.diag(precision), pulls - precision * current)
    solver.table = solver.table.copy()
    solver.table[:, columns] = np.clip(
        current + step, *np.transpose([c.limits for c in curves_fitted])
    )
    solver.history = None
