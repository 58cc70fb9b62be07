"""What a scanner is: immutable values, free of torch. See docs/conventions.md."""

from tomocal.geometry.grid import ImageGrid
from tomocal.geometry.lens import Lens
from tomocal.geometry.motion import Motion
from tomocal.geometry.scan import ConeBeam, FanBeam, ScanGeometry
from tomocal.geometry.standard import half_turn_scan, tilt_series

__all__ = [
    "ConeBeam",
    "FanBeam",
    "ImageGrid",
    "Lens",
    "Motion",
    "ScanGeometry",
    "half_turn_scan",
    "tilt_series",
]
