"""Calibration of a tilt series of a specimen that is thin and wider than the view."""

from tomocal.calibration.plate.fit import FINEST_SIZE, fit_plate

__all__ = ["FINEST_SIZE", "fit_plate"]
