"""Trial fits at the coarsest level, to choose between starts and to expose mislabelled angles."""

from dataclasses import replace

import numpy as np

from tomocal.calibration.direct.model.noise import weighted_rms
from tomocal.calibration.direct.model.parameters import Parameters, Table
from tomocal.calibration.direct.model.widths import first_widths
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry import ScanGeometry
from tomocal.geometry.sampling import spread_views

_CLEARLY_BETTER = 0.6
# Fewer distinct directions always fit better, so halving is tried only on a near-full turn.
_FULL_TURN_DEG = 270


def fresh_solver(
    level: Level, parameters: Parameters, table: Table, settings: DirectSettings
) -> Solver:
    scans, _, rows, _ = level.data.values.shape
    solver = Solver(
        level.data,
        level.grid,
        parameters,
        settings,
        table,
        first_widths(parameters, settings.angle_prior_deg),
        level.white_noise,
        image=level.data.values.new_zeros(scans * rows, level.grid.size, level.grid.size),
        noise=0.03 * weighted_rms(level.data.values, level.data.weights),
    )
    solver.settle_image(2, 8)
    return solver


def trial(
    level: Level, geometry: ScanGeometry, free_centre: bool, settings: DirectSettings
) -> Solver:
    """A short fit that moves the centre at most, on no more views than the level can use."""
    views = spread_views(geometry.angles_deg, level.data.used_views(), 3 * level.grid.size)
    parameters = Parameters(geometry.select_views(views), ("centre",) if free_centre else ())
    level = replace(level, data=level.data.select_views(views))
    solver = fresh_solver(level, parameters, parameters.zeros(), settings)
    for _ in range(2 if free_centre else 0):
        solver.step(8)
    return solver


def mislabelling(level: Level, fit: Solver) -> str | None:
    """A warning if a multiple of the nominal angles explains the scan clearly better."""
    nominal, fitted = fit.parameters.nominal, fit.geometry
    aligned = replace(fitted, shift_u_px=nominal.shift_u_px)

    def misfit(angles: np.ndarray, keep_shifts: bool) -> float:
        geometry = replace(fitted if keep_shifts else aligned, angles_deg=angles)
        solver = trial(level, geometry, "centre" in fit.parameters.free, fit.settings)
        solver.settle_image(2, 8)
        return solver.misfit()

    own = misfit(fitted.angles_deg, keep_shifts=True)
    if own * _CLEARLY_BETTER < 0.8 * level.white_noise:
        return None
    suspects = {2.0: "twice the range that its angles say (a 360° scan labelled as 180°?)"}
    if np.ptp(nominal.angles_deg) > _FULL_TURN_DEG:
        suspects[0.5] = "half the range that its angles say (a 180° scan labelled as 360°?)"
    if nominal.fan:
        suspects[-1.0] = "the opposite sense of rotation (negate the angles)"
    misfits = {scale: misfit(scale * nominal.angles_deg, keep_shifts=False) for scale in suspects}
    best = min(misfits, key=misfits.__getitem__)
    if misfits[best] < _CLEARLY_BETTER * own:
        return f"The scan fits {suspects[best]} far better. Correct the angles and run again."
    return None
