"""The variances of a model's blocks, as error bars of the geometry's fields."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from tomocal.calibration.result import Uncertainty
from tomocal.geometry import ScanGeometry
from tomocal.model.changes import field_changes
from tomocal.model.model import Model, Table

_BARS = {
    "angles_deg": "angle_sd_deg",
    "shift_u_px": "shift_u_sd_px",
    "shift_v_px": "shift_v_sd_px",
    "column_offsets_px": "column_sd_px",
    "centre_px": "centre_sd_px",
    "axis_tilt_deg": "axis_tilt_sd_deg",
    "roll_deg": "roll_sd_deg",
    "scale": "scale_sd",
    "nod_deg": "nod_sd_deg",
    "lean_deg": "lean_sd_deg",
    "source_detector": "source_detector_sd",
}


def uncertainty_of(model: Model, variances: Table, found: ScanGeometry) -> Uncertainty:
    squares: dict[str, Any] = defaultdict(float)
    for block, own in zip(model.rays, variances.T[model.columns(model.rays)], strict=True):
        for field, change in field_changes(block, found).items():
            if field in _BARS:
                squares[_BARS[field]] += change**2 * (own if block.per_view else own[0])
    bars: dict[str, Any] = {
        name: np.sqrt(one) if np.ndim(one) else float(one**0.5) for name, one in squares.items()
    }
    return replace(Uncertainty.filled(found, 0.0), **bars)
