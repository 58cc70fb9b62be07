from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tomocal.calibration.result import Calibration, Uncertainty
from tomocal.experiments import scores
from tomocal.geometry import half_turn_scan

TRUE, GRID = half_turn_scan(16, 12)
sizes = st.floats(-5, 5)


def test_image_scores_of_a_known_error():
    truth = torch.arange(256.0).reshape(16, 16)
    assert scores.snr_db(1.1 * truth, truth) == pytest.approx(20, abs=1e-4)
    assert scores.psnr_db(truth + 2.55, truth) == pytest.approx(40, abs=1e-3)
    assert scores.ssim(truth, truth) == pytest.approx(1)


@given(sizes, sizes, sizes, sizes)
def test_rotation_and_translation_are_told_from_real_errors(turn, x, y, centre):
    theta = np.deg2rad(TRUE.angles_deg)
    moved = replace(
        TRUE,
        angles_deg=TRUE.angles_deg + turn,
        shift_u_px=x * np.cos(theta) + y * np.sin(theta),
        centre_px=TRUE.centre_px + centre,
    )
    errors = scores.geometry_errors(moved, TRUE, sort=False)
    assert errors["angle_error_deg"] == pytest.approx(abs(turn), abs=1e-9)
    assert errors["angle_error_beyond_rotation_deg"] == pytest.approx(0, abs=1e-9)
    assert errors["centre_error_px"] == pytest.approx(abs(centre), abs=1e-9)
    assert errors["detector_error"] == pytest.approx(abs(centre) / 24, abs=1e-9)
    assert errors["shift_error_px"] <= abs(centre) + 1e-9


def test_swapped_views_count_only_without_sorting():
    swapped = TRUE.select_views([1, 0, *range(2, 12)])
    errors = [scores.geometry_errors(swapped, TRUE, sort)["angle_error_deg"] for sort in (1, 0)]
    assert errors == pytest.approx([0, 2 * 15 / 12])


@pytest.mark.parametrize(("deviation", "coverage"), [(0.5, 10 / 12), (0.52, 1), (np.nan, None)])
def test_coverage_counts_the_intervals_that_hold(deviation, coverage):
    estimate = replace(TRUE, angles_deg=TRUE.angles_deg + np.array([1, -1] + [0] * 10))
    uncertainty = Uncertainty.filled(TRUE, deviation)
    result = Calibration(np.zeros((16, 16)), GRID, estimate, TRUE, uncertainty, np.ones(12, bool))
    assert scores.angle_coverage(result, TRUE) == coverage
