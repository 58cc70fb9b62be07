"""The curve of the detector's response, from the part of it that no image can imitate.

A joint fit would bend the response to whatever makes the image cheapest for its prior.
"""

from dataclasses import replace

import numpy as np
import torch

from tomocal.calibration.direct.solve.solver import Solver
from tomocal.model.block import DetectorBlock

_ITERATIONS = 20
# What else no image explains is worth about this many independent errors.
_INDEPENDENT_ERRORS = 50


def fit_response(solver: Solver) -> bool:
    """One Newton step in the response, if the residual asks for it. The rest must then catch up."""
    model, curves_fitted = solver.model, solver.model.curves
    # Each view's own multiple of the line integrals would stand in for the curve.
    rivals = [
        b for b in model.blocks if isinstance(b, DetectorBlock) and b.per_view and not b.additive
    ]
    loose = replace(
        solver.unregularised(),
        model=model.without([block.name for block in rivals]),
        table=solver.table * [block not in rivals for block in model.blocks],
    )
    linear, integrals = loose.linearise(), loose.integrals()
    response = model.detected(integrals, loose.table)[1]
    effects = (curve.effect(integrals) / response for curve in curves_fitted)
    parts = torch.stack([*effects, linear.residual])
    products = linear.system.unexplained_products(parts, _ITERATIONS)

    columns = model.columns(curves_fitted)
    widths = solver.widths[0, columns]
    curves, pulls, current = products[:-1, :-1], products[:-1, -1], solver.table[0, columns]
    rest = products[-1, -1] - pulls @ np.linalg.lstsq(curves, pulls, rcond=None)[0]
    if products[-1, -1] - rest < rest / _INDEPENDENT_ERRORS:
        return False
    precision = max(rest, 1e-12) / _INDEPENDENT_ERRORS / widths**2
    step = np.linalg.solve(curves + np.diag(precision), pulls - precision * current)
    solver.table = solver.table.copy()
    solver.table[:, columns] = np.clip(
        current + step, *np.array([curve.limits for curve in curves_fitted]).T
    )
    return True
