"""The method of *Differentiable Uncalibrated Imaging*. See docs/consistency.md."""

from typing import TYPE_CHECKING, Any

from tomocal.calibration.consistency.method import ConsistencyMethod
from tomocal.calibration.consistency.presets import Preset
from tomocal.calibration.consistency.settings import FitSettings

if TYPE_CHECKING:
    from tomocal.calibration.consistency.module import CalibrationModule

__all__ = ["CalibrationModule", "ConsistencyMethod", "FitSettings", "Preset"]


def __getattr__(name: str) -> Any:
    # Imported on first use: Lightning takes seconds to load.
    if name == "CalibrationModule":
        from tomocal.calibration.consistency.module import CalibrationModule

        return CalibrationModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
