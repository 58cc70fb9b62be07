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
    """One Newton step in the response, if the residual asks for it."""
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
    chance = max(rest, 1e-12) / _INDEPENDENT_ERRORS
    found = np.linalg.solve(curves + np.diag(chance / widths**2), pulls + curves @ current)
    # Coarse voxels make up a curve, which a finer level then has no use for.
    found *= found @ curves @ found > len(found) * chance
    if (found - current) @ curves @ (found - current) <= chance * found.any():
        return False
    solver.table = solver.table.copy()
    solver.table[:, columns] = np.clip(found, *np.array([one.limits for one in curves_fitted]).T)
    solver.settle_image(1, 5)
    return True
