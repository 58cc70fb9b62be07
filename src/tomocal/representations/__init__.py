"""Continuous, differentiable models of the measurements. See docs/consistency.md."""

from tomocal.representations.base import Axis, Representation, Samples
from tomocal.representations.field import NeuralField
from tomocal.representations.separable_field import SeparableField
from tomocal.representations.spline import Spline

__all__ = ["Axis", "NeuralField", "Representation", "Samples", "SeparableField", "Spline"]
