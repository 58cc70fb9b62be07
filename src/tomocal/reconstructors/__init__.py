"""Reconstruction methods G, which turn projections into an image."""

from tomocal.reconstructors.base import Fbp, Reconstructor
from tomocal.reconstructors.learned import UnetReconstructor, fitting_unet
from tomocal.reconstructors.least_squares import LeastSquares

__all__ = ["Fbp", "LeastSquares", "Reconstructor", "UnetReconstructor", "fitting_unet"]
