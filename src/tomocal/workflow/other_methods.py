"""A user's scan through a method that fits only angles and detector positions, like the paper's."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch

from tomocal.calibration.direct import (
    DirectMethod,
    Holdout,
    compare,
    covering_grid,
    read_bands,
    telling_rows,
)
from tomocal.calibration.judge.verdict import judged
from tomocal.calibration.method import Method, Observer
from tomocal.calibration.result import Calibration, Decision
from tomocal.geometry.binning import bin_geometry
from tomocal.operators import NativeOperator, align_projections
from tomocal.operators.resampling import levelled
from tomocal.reconstructors import Fbp
from tomocal.scans import PreparedScan
from tomocal.workflow.fitting import fit_scan
from tomocal.workflow.source import ScanSource

_OWN_UNKNOWNS = {"angles", "detector"}
_MOST_COLUMNS = 256


def fit_scan_with(
    method: Method, scan: PreparedScan, estimate: Collection[str], observer: Observer | None
) -> Calibration:
    """The direct fit aligns the views; `method` then finds the rest, on one binned row."""
    own = _OWN_UNKNOWNS & set(estimate)
    # With the angles held, their errors would be taken for shifts.
    direct = fit_scan(scan, set(estimate) - {"detector"}, DirectMethod(), None)
    if not own or direct.verdict == "unreliable":
        return direct
    start = replace(direct.geometry, angles_deg=scan.geometry.angles_deg)
    factor, used = -(-start.columns // _MOST_COLUMNS), torch.from_numpy(direct.used)
    row = telling_rows(scan.row_signal, start, 1)[0]
    data = read_bands(ScanSource(scan), start, [slice(row, row + 1)]).binned(factor)
    data = replace(data, values=data.values[:, used], weights=data.weights[:, used], factor=1)
    binned = bin_geometry(levelled(start, None), factor).select_views(direct.used)
    holdout = Holdout.draw(data, np.random.default_rng(0))
    projections, ideal = align_projections(holdout.seen.values[0, :, 0], binned)
    reconstructor = Fbp(NativeOperator(ideal, covering_grid(data, binned)))
    found = method.calibrate(projections, ideal, reconstructor, estimate=own, observer=observer)

    # The aligned detector's columns are counted from the axis.
    offsets = found.geometry.detector_coordinates()[0] - ideal.detector_coordinates()[0]
    from_axis = ideal.detector_coordinates()[0]
    proposed = replace(
        binned,
        angles_deg=found.geometry.angles_deg,
        column_offsets_px=np.interp(binned.detector_coordinates().mean(0), from_axis, offsets)
        / binned.pixel_size,
    )
    comparison = compare(holdout, binned, proposed)
    geometry, sd = start, direct.uncertainty
    if comparison.is_better:
        angles = start.angles_deg.copy()
        angles[direct.used] = proposed.angles_deg
        columns = (
            np.interp(start.detector_coordinates().mean(0), from_axis, offsets) / start.pixel_size
        )
        geometry = replace(start, angles_deg=angles, column_offsets_px=columns)
    sd = replace(
        sd,
        angle_sd_deg=np.full(start.views, np.nan if "angles" in own else 0.0),
        column_sd_px=np.full(start.columns, np.nan if "detector" in own else 0.0),
    )
    better, doubt = comparison.is_better, comparison.doubt
    reason = f"Held-out data are predicted {'better with' if better else 'as well without'} them."
    decisions = [Decision(name, better, reason) for name in sorted(own)]
    warnings = *direct.warnings, *found.warnings
    both = replace(direct, geometry=geometry, uncertainty=sd, warnings=warnings, steps=found.steps)
    both = judged(both, decisions, [doubt] if doubt else [])
    is_told = better or not any(one.kept for one in both.decisions)
    return replace(both, evidence=comparison.evidence if is_told else None)
