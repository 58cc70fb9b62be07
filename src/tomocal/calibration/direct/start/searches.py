"""Moves that are too large for Gauss–Newton steps."""

from dataclasses import replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.solve.weights import view_misfits
from tomocal.calibration.likeness import squared_distances
from tomocal.geometry import ScanGeometry
from tomocal.model.block import Array
from tomocal.model.model import Model
from tomocal.operators import NativeOperator
from tomocal.operators.resampling import sample_axis

_FURTHEST_DEG = 45.0
_DEGREES_OF_FREEDOM = 4
_SIGNIFICANT_GAIN = 6.0
# The errors of the model in one view are worth about this many independent ones.
_INDEPENDENT_RAYS = 12
_VIEWS_AT_ONCE = 512
# Of the squared misfit: over the median view's, and over what is left after a move.
_STUCK = 2.5
_SHIFTS = "shifts_along", "shifts_across"


def overfill_grid(solver: Solver) -> Solver:
    """With the detector stretched until the object sticks out of the grid by a pixel.

    The grid's edge pushes an object back in, but hardly draws one that blur has left too small.
    """
    stretch = solver.values("detector_1") + solver.geometry.columns / solver.grid.size
    solver = solver.with_values("detector_1", stretch)
    solver.settle_image(1, 5)
    return solver


def _match_shifts(solver: Solver) -> Solver:
    """With views that fit badly moved by whole pixels, if that explains most of their misfit.

    Such a view has turned to make up for its shift, so it is tried in its nominal pose.
    """
    model = solver.model
    if not {*_SHIFTS} <= model.free:
        return solver
    misfits = view_misfits(*solver.residual()).cpu().numpy()
    if not len(stuck := np.flatnonzero(misfits > _STUCK * np.nanmedian(misfits))):
        return solver
    turns = [block for block in model.rays if block.per_view and block.name not in _SHIFTS]
    table, unturned, seen = solver.table.copy(), solver.table.copy(), solver.projection
    unturned[np.ix_(stuck, np.array(model.columns(turns), int))] = 0
    parts = seen.values, seen.weights, replace(solver, table=unturned).predicted()
    for view, *own in zip(stuck, *(one[stuck].cpu().numpy() for one in parts), strict=True):
        misfit, lags = _best_lags(*own)
        if misfit < misfits[view] / _STUCK:
            table[view] = unturned[view]
            table[view, [model.index[name] for name in _SHIFTS]] += lags * solver.data.factor
    return solver if (table == solver.table).all() else replace(solver, table=table)


def _best_lags(measured: Array, weights: Array, predicted: Array) -> tuple[float, Array]:
    """The least mean squared misfit where the two overlap, and its [rows, columns]."""
    reach = max(1, min(measured.shape) // 6)
    moved, overlap = (
        sliding_window_view(np.pad(one, reach), measured.shape)[::-1, ::-1]
        for one in (predicted, np.ones_like(predicted))
    )
    counted = overlap * weights
    costs = (counted * (measured - moved) ** 2).sum((2, 3)) / counted.sum((2, 3)).clip(1e-30)
    return float(costs.min()), np.subtract(np.unravel_index(costs.argmin(), costs.shape), reach)


def match_views(solver: Solver, wanted: Model) -> Solver:
    """With views moved to the angle at which the image explains them clearly better."""
    if solver.level.is_volume:
        return _match_shifts(solver)
    if "angles" not in wanted.free:
        return solver
    residual, weights = solver.residual()
    values = residual + solver.integrals().values
    flat, nominal = solver.projection.operator.geometry, solver.model.nominal.angles_deg
    spacing = 360 / np.ceil(360 / np.rad2deg(0.7 / solver.grid.size))
    low, high = nominal.min() - _FURTHEST_DEG, nominal.max() + _FURTHEST_DEG
    candidates = np.arange(low, min(high, low + 360), spacing)
    library = ScanGeometry(
        candidates,
        flat.columns,
        flat.rows,
        pixel_size=flat.pixel_size,
        centre_px=flat.centre_px,
        column_offsets_px=flat.column_offsets_px,
        fan=flat.fan,
    )
    views = NativeOperator(library, solver.grid)(solver.image).flatten(1).double()
    positions = np.arange(flat.columns) + flat.shift_u_px[:, None, None]
    values, weights = sample_axis(torch.stack([values, weights]), positions, -1).flatten(2).double()
    weights = weights.clamp(0, 1)
    spread = _DEGREES_OF_FREEDOM * np.sqrt(
        np.mean(solver.widths[:, solver.model.index["angles"]] ** 4)
    )
    least_noise = solver.noise**2 * solver.excess[solver.model.index["angles"]]
    turns = solver.values("angles").copy()
    for first in range(0, flat.views, _VIEWS_AT_ONCE):
        part = slice(first, first + _VIEWS_AT_ONCE)
        misfit = squared_distances(values[part], views, weights[part])
        # A view that fits badly at every angle says little about any of them.
        rays = weights[part].sum(1, keepdim=True).clamp(1, _INDEPENDENT_RAYS)
        noise = (misfit.amin(1, keepdim=True) / rays).clamp(min=least_noise)
        errors = (candidates - nominal[part, None] + 180) % 360 - 180
        cost = (misfit / noise).cpu().numpy()
        cost += (_DEGREES_OF_FREEDOM + 1) * np.log1p(errors**2 / spread)
        cost[np.abs(errors) > _FURTHEST_DEG] = np.inf
        found = turns[part]
        nearby = np.abs(errors - found[:, None]) < 1.5 * spacing
        moved = cost.min(1) < np.where(nearby, cost, np.inf).min(1) - _SIGNIFICANT_GAIN
        found[moved] = errors[moved, cost.argmin(1)[moved]]
    return (
        solver if (turns == solver.values("angles")).all() else solver.with_values("angles", turns)
    )
