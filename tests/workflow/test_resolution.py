from dataclasses import replace

import numpy as np
import pytest
from known_results import known_result
from scan_phantoms import half_turn, noisy, project
from scipy import ndimage

from tomocal import load
from tomocal.workflow.resolution import RingCorrelation


@pytest.mark.parametrize("blur", [1.5, 3.0])
@pytest.mark.parametrize("shape", [(8, 128, 128), (16, 48, 200)])
def test_the_period_is_where_the_signal_has_half_a_bit(blur, shape):
    signal, *noises = np.random.default_rng(0).normal(size=(3, *shape))
    signal = 10 * ndimage.gaussian_filter(signal, (0, blur, blur), mode="wrap")
    found = RingCorrelation.between(*(signal + noise for noise in noises))
    # Half a bit is a ratio of powers of (√2 − 1)/2 in each half.
    frequency = np.sqrt(np.log(100 / 0.2071)) / (2 * np.pi * blur)
    assert found.period_px == pytest.approx(1 / frequency, rel=0.04)


def test_equal_images_reach_the_pixels_limit_and_unrelated_ones_nothing():
    first, second = np.random.default_rng(0).normal(size=(2, 4, 64, 64))
    assert RingCorrelation.between(first, first).period_px == 2
    assert RingCorrelation.between(first + 100, second + 100).period_px is None
    assert RingCorrelation.between(0 * first, 0 * first).period_px is None


def test_noise_and_a_wrong_geometry_cost_resolution(tmp_path):
    true = half_turn(180, 96, pixel_size=0.5)
    shaken = replace(true, shift_u_px=np.random.default_rng(0).normal(0, 2, 180))
    scans = noisy(project(true), 0.01), noisy(project(true), 0.1), noisy(project(shaken), 0.01)
    fine, faint, misaligned = (known_result(true, projections=scan) for scan in scans)
    assert 1 <= fine.resolution < 0.6 * min(faint.resolution, misaligned.resolution)
    assert load(faint.save(tmp_path)).resolution == faint.resolution


def test_the_air_around_the_object_does_not_count():
    narrow, wide = (
        known_result(true, projections=noisy(project(true, 96 / true.columns), 0.05))
        for true in (half_turn(180, 96), half_turn(180, 224))
    )
    assert wide.resolution == pytest.approx(narrow.resolution, rel=0.15)


@pytest.mark.parametrize(("views", "is_limited"), [(24, True), (240, False)])
def test_the_report_says_when_half_of_the_views_are_too_few(views, is_limited, tmp_path):
    true = half_turn(views, 64)
    report = known_result(true, projections=noisy(project(true), 0.05)).save(tmp_path)
    assert ("It may be finer" in (report / "report.html").read_text("utf-8")) == is_limited
