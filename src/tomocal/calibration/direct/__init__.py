"""Calibration by fitting the geometry and the image together."""

from tomocal.calibration.direct.comparison import compare, residual_sinogram
from tomocal.calibration.direct.data.extent import covering_grid, is_contained
from tomocal.calibration.direct.data.fringes import is_signed
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import noise_level
from tomocal.calibration.direct.data.row_choice import telling_rows
from tomocal.calibration.direct.data.source import (
    PIXELS_AT_ONCE,
    Source,
    read_bands,
    read_binned,
    read_levelled,
)
from tomocal.calibration.direct.evidence.holdout import Holdout
from tomocal.calibration.direct.fit import Task
from tomocal.calibration.direct.method import DirectMethod
from tomocal.calibration.direct.stages import fit_and_screen, fit_source
from tomocal.calibration.direct.start.survey import Survey
from tomocal.calibration.direct.volume_stage import overview_factor
from tomocal.model.blocks.scanner import FEWEST_ROWS

__all__ = [
    "FEWEST_ROWS",
    "PIXELS_AT_ONCE",
    "DirectMethod",
    "Holdout",
    "Measurements",
    "Source",
    "Survey",
    "Task",
    "compare",
    "covering_grid",
    "fit_and_screen",
    "fit_source",
    "is_contained",
    "is_signed",
    "noise_level",
    "overview_factor",
    "read_bands",
    "read_binned",
    "read_levelled",
    "residual_sinogram",
    "telling_rows",
]
