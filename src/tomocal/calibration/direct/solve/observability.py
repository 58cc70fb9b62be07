"""Whether the data change at all with the angle, or along the axis.

A fit cannot tell by itself: noise in its image gives even a round object features to lock on to.
These tests compare measured views directly, so only real features count.
"""

import math

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct.model.parameters import INDEX
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.operators.resampling import sample_axis

_SIGNIFICANT = 4.0
_CLOSE_DEG = 4.2
# At worst all of the residual imitates a turn. Measured scans show about this share of that.
_MIMICRY = 0.25


def angle_floor_deg(solver: Solver) -> float:
    """The smallest standard deviation that a view's angle can honestly have; may be infinite.

    It rests on the white noise, because wrong angles swell the residual before they are freed.
    """
    views, weights, angles = _aligned_views(solver)
    if len(angles) < 4:
        return math.inf
    step = np.ptp(angles) / (len(angles) - 1)
    if step == 0:
        return math.inf
    pixel = np.rad2deg(2 / solver.grid.size)
    # A detector's afterglow ties each frame to the next, so skip one where the views are close.
    lag = max(round(pixel / step), 2 if step <= _CLOSE_DEG / 2 else 1)
    lag = max(1, min(lag, len(angles) // 4))
    rate = _squared_rate(_beyond_drift(views, solver), weights, lag) / (lag * step) ** 2
    # Differences miss some of the finest detail, and more of it if the views are far apart.
    return _floor(solver.white_noise, rate * 2 * max(1, lag * step / max(pixel, _CLOSE_DEG)) ** 2)


def model_error_floor_deg(solver: Solver) -> float:
    """The angle error that the unexplained part of the residual could be causing.

    A nearly round object turns so little into signal that contrast the model lacks, such as
    diffraction, can move its angles by degrees while every residual falls.
    """
    assert solver.variances is not None
    plane, used = INDEX["angle"], solver.level.used_views()
    per_unit_noise = np.median(solver.variances[used, plane]) / (
        solver.noise**2 * solver.excess[plane]
    )
    values, weights, operator = solver.sinograms()
    squares = (weights * (values - operator(solver.image)).square()).sum((1, 2))
    # The median view's, so that a few spoilt views do not condemn the rest.
    typical = np.median((squares / weights.sum((1, 2)).clamp(min=1e-12)).cpu().numpy()[used])
    unexplained = max(float(typical) - solver.white_noise**2, 0)
    rays = float(solver.level.weights.sum()) / used.sum()
    return _MIMICRY * math.sqrt(unexplained * rays * per_unit_noise)


def row_floor_px(solver: Solver) -> float:
    """The same for a view's shift along the axis, in unbinned pixels."""
    values, weights, _ = solver.sinograms()
    rows, weights = (solver.level.by_scan(t).movedim(2, 0).flatten(1, 2) for t in (values, weights))
    if len(rows) < 4:
        return math.inf
    rate = _squared_rate(rows, weights, 1) * len(rows) / len(values)
    return _floor(solver.noise, 2 * rate) * solver.level.factor


def _floor(noise: float, information: float) -> float:
    return noise / math.sqrt(information) if information > 0 else math.inf


def _aligned_views(solver: Solver) -> tuple[Tensor, Tensor, np.ndarray]:
    values, weights, operator = solver.sinograms()
    flat, nominal = operator.geometry, solver.parameters.nominal.angles_deg
    both = torch.stack([values, weights])
    if flat.shift_u_px.any():
        both = sample_axis(both, np.arange(flat.columns) + flat.shift_u_px[:, None, None], -1)
    # Fitted angles would sort the noise into a smooth sequence.
    order = np.argsort(nominal, kind="stable")
    order = order[solver.level.used_views()[order]]
    return both[0, order], both[1, order].clamp(0, 1), nominal[order]


def _beyond_drift(views: Tensor, solver: Solver) -> Tensor:
    """The views less whatever a free shift, gain or background makes of their mean."""
    mean = views.mean(0)
    patterns = {"gain": mean, "background": torch.ones_like(mean)}
    patterns["shift_u"] = torch.gradient(mean, dim=-1)[0]
    free = [patterns[name].flatten() for name in solver.parameters.free if name in patterns]
    rest = (views - mean).flatten(1)
    if free:
        basis = torch.linalg.qr(torch.stack(free, dim=1)).Q
        rest = rest - rest @ basis @ basis.T
    return rest.view_as(views)


def _squared_rate(series: Tensor, weights: Tensor, lag: int) -> float:
    """‖change per `lag` steps‖² along the first axis, or 0 if noise could explain it.

    Noise adds as much to a difference over two lags as over one; a real trend adds four times more.
    """
    start, near, far = series[: -2 * lag], series[lag:-lag], series[2 * lag :]
    valid = weights[: -2 * lag] * weights[lag:-lag] * weights[2 * lag :]
    excess = valid * ((far - start) ** 2 - ((near - start) ** 2 + (far - near) ** 2) / 2)
    noise_spread = (valid * (near - start) * (far - near)).square().sum().sqrt()
    total = float(excess.sum())
    return total / (3 * len(excess)) if total > _SIGNIFICANT * float(noise_spread) else 0.0
