"""The pretilt from the views' means: a beam crosses least of a plate that faces it."""

import numpy as np

from tomocal.calibration.plate.unknowns import Array

_REACH_DEG, _STEP_DEG = 25.0, 0.05
# The beam may drift by this much over the series, in the logarithm of its brightness.
_DRIFT = 0.01
_FEWEST_VIEWS = 8


def pretilt_by_brightness(means: Array, angles_deg: Array, rough_deg: float) -> tuple[float, float]:
    """With its standard deviation, which is infinite if the means do not show it."""
    if len(means) < _FEWEST_VIEWS or not np.ptp(means):
        return rough_deg, np.inf
    tried = rough_deg + np.arange(-_REACH_DEG, _REACH_DEG, _STEP_DEG)
    squeezes = np.cos(np.deg2rad(angles_deg + tried[:, None]))
    possible = squeezes.min(1) > 0.05
    if not possible.any():
        return rough_deg, np.inf
    tried, paths = tried[possible], 1 / squeezes[possible]
    # Many microscopes expose steep views for longer, by a power of the stage angle's cosine.
    exposure = np.log(np.abs(np.cos(np.deg2rad(angles_deg))).clip(0.05))
    steady, varied = (
        _fitted(means, paths, np.column_stack([np.ones(len(means)), *more]))
        for more in ([], [exposure])
    )
    best, misfit, by_path, others = varied if varied[1] < steady[1] / 2 else steady
    tilts = np.deg2rad(angles_deg + tried[best])
    slope = by_path * np.deg2rad(np.tan(tilts) * paths[best])
    basis = np.column_stack([others, paths[best]])
    slope -= basis @ np.linalg.lstsq(basis, slope, rcond=None)[0]
    if not 0 < best < len(tried) - 1 or not slope.any():
        return rough_deg, np.inf
    # Neighbours see much the same, so their errors do not average out.
    scatter = 2 * np.sqrt(misfit / (len(means) - basis.shape[1] - 1) / (slope @ slope))
    return float(tried[best]), float(np.hypot(scatter, _DRIFT / np.ptp(slope)))


def _fitted(means: Array, paths: Array, others: Array) -> tuple[int, float, float, Array]:
    """The best of `paths`, its squared misfit, its coefficient, and the `others`."""
    rest = np.eye(len(means)) - others @ np.linalg.pinv(others)
    means, paths = means @ rest, paths @ rest
    slopes = paths @ means / (np.square(paths).sum(1) + 1e-30)
    misfits = np.square(means - slopes[:, None] * paths).sum(1)
    best = int(misfits.argmin())
    return best, float(misfits[best]), float(slopes[best]), others
