"""Projection, its transpose and filtered backprojection."""

from tomocal.operators.base import Operator
from tomocal.operators.fourier import FourierOperator, fastest_operator, fbp_operator
from tomocal.operators.native import NativeOperator
from tomocal.operators.odl_astra import OdlOperator
from tomocal.operators.resampling import align_projections, level_rows
from tomocal.operators.volume.operator import VolumeOperator

__all__ = [
    "FourierOperator",
    "NativeOperator",
    "OdlOperator",
    "Operator",
    "VolumeOperator",
    "align_projections",
    "fastest_operator",
    "fbp_operator",
    "level_rows",
]
