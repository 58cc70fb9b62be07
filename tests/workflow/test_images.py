"""The delivered image: regularised where that helps, and FBP otherwise."""

from dataclasses import replace

import closed_forms
import numpy as np
import pytest
from closed_forms import BODY, noisy, relative
from scipy import ndimage

from tomocal.geometry import FanBeam, ScanGeometry
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry, calibrate_scan, imaging, reconstruct_slabs, regularised

HALF_TURN = ScanGeometry(np.arange(60) * 3.0, 80, centre_px=41.3)
FULL_TURN = replace(HALF_TURN, angles_deg=np.arange(60) * 6.1)


def fits(values, geometry, methods=("auto", "fbp")):
    scan = scan_from_arrays(values, geometry.angles_deg)
    return [apply_geometry(scan, geometry, method).calibration for method in methods]


def even_parts(truth):
    parts = (ndimage.binary_erosion(abs(truth - level) < 1e-4, iterations=2) for level in (1, 0.4))
    return [part for part in parts if part.any()]


@pytest.mark.parametrize(
    ("geometry", "radius"),
    [
        (HALF_TURN, 36),
        (replace(HALF_TURN, pixel_size=1e-3), 0.036),
        (replace(FULL_TURN, fan=FanBeam(90, 180), pixel_size=2.0), 33),
        (replace(FULL_TURN, centre_px=20.2), 50),
        (replace(HALF_TURN, column_offsets_px=np.sin(np.arange(80) / 9)), 36),
    ],
    ids=["plain", "small unit", "fan", "off centre", "uneven columns"],
)
def test_noise_and_streaks_go_and_grey_levels_stay(geometry, radius):
    ours, fbp = fits(noisy(closed_forms.project(geometry, radius), 0.02), geometry)
    truth = closed_forms.image(ours.grid, radius)
    assert (ours.imaging.method, fbp.imaging.method) == ("regularised", "fbp")
    assert relative(ours.image, truth) < 0.6 * relative(fbp.image, truth)
    assert ours.image[even_parts(truth)[0]].mean() == pytest.approx(1, abs=0.01)


def test_a_missing_wedge_is_filled_in():
    geometry = ScanGeometry(np.linspace(-60, 60, 61), 80)
    ours, fbp = fits(noisy(closed_forms.project(geometry, 34), 0.01), geometry)
    truth = closed_forms.image(ours.grid, 34)
    assert relative(ours.image, truth) < 0.35 * relative(fbp.image, truth)
    assert ours.image[even_parts(truth)[0]].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "parts", [BODY[1:], (BODY[0], (-1.5, *BODY[1][1:]))], ids=["in vacuum", "within the object"]
)
def test_negative_contrast_stays_negative(parts):
    ours, _ = fits(noisy(closed_forms.project(HALF_TURN, 36, parts), 0.01), HALF_TURN)
    truth = closed_forms.image(ours.grid, 36, parts)
    hole = ndimage.binary_erosion(truth < -0.49, iterations=2)
    assert ours.imaging.method == "regularised"
    assert ours.image[hole].mean() == pytest.approx(truth[hole].mean(), rel=0.06)


def test_an_interior_scan_has_no_bright_rim():
    ours, fbp = fits(noisy(closed_forms.project(HALF_TURN, 70), 0.01), HALF_TURN)
    truth, line = closed_forms.image(ours.grid, 70), np.arange(80) - 39.5
    seen = np.hypot(line, line[:, None]) < 37
    assert ours.imaging.regularisation.truncated
    assert (ours.image - truth)[seen].std() < 0.7 * (fbp.image - truth)[seen].std()
    assert abs((ours.image - truth)[seen].mean()) < 0.15


def test_masked_pixels_and_lost_views_do_not_show():
    values = noisy(closed_forms.project(HALF_TURN, 36), 0.01)
    whole = fits(values, HALF_TURN)[0]
    values[10:25, 30:50], values[:, 55], values[40] = np.nan, np.nan, np.nan
    truth = closed_forms.image(whole.grid, 36)
    assert relative(fits(values, HALF_TURN)[0].image, truth) < 1.5 * relative(whole.image, truth)


def test_the_image_scales_with_the_data():
    values = noisy(closed_forms.project(HALF_TURN, 36), 0.02)
    small, large = (fits(values * scale, HALF_TURN)[0].image / scale for scale in (1e-6, 1e4))
    assert relative(small, large) < 1e-3


@pytest.mark.parametrize("arc", [180, 120])
def test_slabs_leave_no_seams(arc, monkeypatch):
    geometry = ScanGeometry(np.arange(40) * arc / 40, 48, 30)
    values = noisy(closed_forms.project(geometry, 20), 0.04)
    values[:, :2] = 0
    scan = scan_from_arrays(values, geometry.angles_deg)
    fit = apply_geometry(scan, geometry)
    (whole,) = reconstruct_slabs(scan, fit.calibration)
    monkeypatch.setattr(regularised, "_WINDOWS", ((np.inf, 13),))
    slabs = list(reconstruct_slabs(scan, fit.calibration))
    assert len(slabs) == 6 and fit.calibration.imaging.method == "regularised"
    assert np.abs(np.concatenate(slabs) - whole).max() < 0.01 * whole.max()
    assert relative(fit.calibration.image, whole[fit.row]) < 0.005


def test_before_and_after_use_one_method():
    scan = scan_from_arrays(noisy(closed_forms.project(HALF_TURN, 36), 0.02), HALF_TURN.angles_deg)
    for method in ("regularised", "fbp"):
        fit = apply_geometry(scan, scan.geometry, method)
        np.testing.assert_array_equal(fit.before, fit.calibration.image)


def test_auto_leaves_large_scans_to_fbp_unless_told(monkeypatch):
    monkeypatch.setattr(imaging, "_AFFORDABLE_SLICE", 1e5)
    values = noisy(closed_forms.project(HALF_TURN, 36), 0.02)
    auto, fbp, told = fits(values, HALF_TURN, ("auto", "fbp", "regularised"))
    assert "reconstruction=regularised" in auto.imaging.reason
    np.testing.assert_array_equal(auto.image, fbp.image)
    assert told.imaging.method == "regularised"


def test_a_scan_of_noise_is_not_dressed_up():
    values = np.random.default_rng(0).normal(size=HALF_TURN.shape)
    scan = scan_from_arrays(values, HALF_TURN.angles_deg)
    found = calibrate_scan(scan, estimate=["centre"]).calibration
    assert (found.verdict, found.imaging.method) == ("unreliable", "fbp")
    told = apply_geometry(scan, scan.geometry, "regularised").calibration
    assert np.abs(told.image).max() < np.abs(found.image).max()
