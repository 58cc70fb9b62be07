"""A model's table and its variances, in the form that a result holds."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from tomocal.calibration.result import Fitted, Uncertainty
from tomocal.geometry import ScanGeometry
from tomocal.model.block import DetectorBlock, RayBlock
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
            if field == "shift_v_px" and not block.per_view and not np.ptp(change) > 1e-6:
                squares["centre_row_sd_px"] += change[0] ** 2 * own[0]
            elif field in _BARS:
                squares[_BARS[field]] += change**2 * (own if block.per_view else own[0])
    bars: dict[str, Any] = {
        name: np.sqrt(one) if np.ndim(one) else float(one**0.5) for name, one in squares.items()
    }
    return replace(Uncertainty.filled(found, 0.0), **bars)


def listed_blocks(model: Model, table: Table, variances: Table, scale: float) -> dict[str, Fitted]:
    """For a fit of data that were divided by `scale`."""
    found = {}
    for block, values, sd in zip(model.blocks, table.T, variances.T**0.5, strict=True):
        values, sd = (values, sd) if block.per_view else (float(values[0]), float(sd[0]))
        if isinstance(block, DetectorBlock) and np.any(values):
            values = values * (scale if block.additive else 1)
            found[block.name] = Fitted(block.label, block.unit, values, np.nan, of_detector=True)
        elif isinstance(block, RayBlock) and block.listed and block.name in model.free:
            values = block.shown(model.geometry(table)) if block.shown else values
            found[block.name] = Fitted(block.label, block.unit, values, sd)
    peak = Fitted("Height of the line integrals", "", model.peak * scale, 0.0, of_detector=True)
    return found | {"peak": peak}
