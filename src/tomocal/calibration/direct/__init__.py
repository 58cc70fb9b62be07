"""Calibration by fitting the geometry and the image together."""

from tomocal.calibration.direct.method import DirectMethod

__all__ = ["DirectMethod"]
