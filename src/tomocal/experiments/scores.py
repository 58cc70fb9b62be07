"""How close an image and a geometry are to the truth."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

from tomocal.calibration.result import Calibration
from tomocal.datasets.simulation import sorted_like
from tomocal.geometry import ScanGeometry
from tomocal.geometry.landmarks import landmark_error_px

_Z_95, _LANDMARKS, _SSIM_REACH = 1.959964, 100, 5


def snr_db(estimate: Tensor, truth: Tensor) -> float:
    """−20·log₁₀(‖estimate − truth‖ / ‖truth‖)."""
    return float(20 * torch.log10(truth.norm() / (estimate - truth).norm()))


def psnr_db(estimate: Tensor, truth: Tensor) -> float:
    with truth.device:  # torchmetrics makes its constants on the default device.
        return float(peak_signal_noise_ratio(estimate, truth, data_range=_value_range(truth)))


def ssim(estimate: Tensor, truth: Tensor) -> float:
    """Slice by slice if a volume is too thin for the window."""
    is_thin = truth.ndim == 3 and len(truth) <= _SSIM_REACH
    pair = [one[:, None] if is_thin else one[None, None] for one in (estimate, truth)]
    with truth.device:
        score = structural_similarity_index_measure(
            pair[0], pair[1], data_range=_value_range(truth)
        )
    return float(score)  # type: ignore[arg-type]


def geometry_errors(estimate: ScanGeometry, truth: ScanGeometry, sort: bool) -> dict[str, float]:
    """Errors of `estimate`. With `sort`, angles are compared in sorted order, as in the paper.

    The detector error is a share of the detector's length. The centre and shift errors leave out
    a·cos θ + b·sin θ, which is a translation of the object.
    """
    angles = sorted_like(estimate.angles_deg, truth.angles_deg) if sort else estimate.angles_deg
    turn = angles - truth.angles_deg
    columns = _columns(estimate) - _columns(truth)
    axis = estimate.centre_px + estimate.shift_u_px - truth.centre_px - truth.shift_u_px
    theta = np.deg2rad(truth.angles_deg)
    modes = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], axis=1)
    errors = {
        "angle_error_deg": _mean_size(turn),
        "angle_error_beyond_rotation_deg": _mean_size(turn - turn.mean()),
        "detector_error": _mean_size(columns) / (truth.columns - 1),
        "centre_error_px": abs(float(np.linalg.lstsq(modes, axis)[0][0])),
        "shift_error_px": _rms_beyond(axis, modes[:, 1:]),
    }
    if truth.crosses_slices or truth.mixes_rows:
        errors |= _pose_errors(estimate, truth, modes[:, 1:])
    return errors


def _pose_errors(
    estimate: ScanGeometry, truth: ScanGeometry, circle: NDArray[np.float64]
) -> dict[str, float]:
    """Rolls and nods that go round with the object only tip it."""
    halves = (
        np.array([[truth.columns], [truth.columns], [truth.rows]]) * truth.pixel_size_at_axis / 2
    )
    points = halves * np.random.default_rng(0).uniform(-0.5, 0.5, (3, _LANDMARKS))
    rolls = [one.axis_tilt_deg + one.roll_deg for one in (estimate, truth)]
    further = (
        estimate.fan.source_origin / truth.fan.source_origin if estimate.fan and truth.fan else 1
    )
    return {
        "landmark_error_px": landmark_error_px(estimate, truth, points),
        "roll_error_deg": _rms_beyond(rolls[0] - rolls[1], circle),
        "nod_error_deg": _rms_beyond(estimate.nod_deg - truth.nod_deg, circle),
        "lean_error_deg": abs(estimate.lean_deg - truth.lean_deg),
        "distance_error": abs(further - 1),
    }


def angle_coverage(result: Calibration, truth: ScanGeometry) -> float | None:
    """The share of true angles inside their 95% intervals, view by view."""
    deviations = result.uncertainty.angle_sd_deg
    if not (deviations > 0).any():
        return None
    turn = result.geometry.angles_deg - truth.angles_deg
    return float(np.mean(np.abs(turn) <= _Z_95 * deviations))


def _columns(geometry: ScanGeometry) -> NDArray[np.float64]:
    return geometry.column_offsets_px - geometry.centre_px


def _mean_size(values: NDArray[np.float64]) -> float:
    return float(np.abs(values).mean())


def _rms_beyond(values: NDArray[np.float64], modes: NDArray[np.float64]) -> float:
    rest = values - modes @ np.linalg.lstsq(modes, values)[0]
    return float(np.sqrt(np.mean(rest**2)))


def _value_range(truth: Tensor) -> float:
    return float(truth.max() - truth.min()) or float(truth.abs().max())
