"""The measurement as blocks of unknowns: readings = detector(project(image, rays))."""

from tomocal.model.block import RayBlock
from tomocal.model.registry import register

__all__ = ["RayBlock", "register"]
