from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import BODY, ROUND, beyond_translation, noisy, relative

from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.images import ResizedImages
from tomocal.datasets.lodopab import LodopabImages
from tomocal.errors import InputError
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors import Fbp

NOMINAL, GRID = half_turn_scan(64, 60)
G = Fbp(NativeOperator(NOMINAL, GRID))
ERRORS = np.random.default_rng(1).normal(size=(2, 60))
ERRORS -= ERRORS.mean(1, keepdims=True)
TURNED = replace(NOMINAL, angles_deg=NOMINAL.angles_deg + 1.5 * ERRORS[0])


def scan(geometry, parts=BODY, share=0.01, seed=0):
    return torch.from_numpy(noisy(closed_forms.project(geometry, 30, parts), share, seed))


def calibrate(projections, estimate=("angles",), **options):
    return DirectMethod().calibrate(projections, NOMINAL, G, estimate=estimate, **options)


def angle_errors(result, true):
    return result.geometry.angles_deg - true.angles_deg


def test_angles_come_back_with_honest_error_bars():
    progress = []
    result = calibrate(scan(TURNED), observer=progress.append)
    errors = angle_errors(result, TURNED)
    assert result.verdict == "improved"
    assert np.abs(errors).mean() < 0.2
    assert 0.4 < np.std(errors / result.uncertainty.angle_sd_deg) < 1.4
    assert not result.uncertainty.shift_u_sd_px.any()
    assert result.evidence.calibrated_rms < 0.8 * result.evidence.nominal_rms
    truth = closed_forms.image(GRID, 30)
    assert relative(result.image, truth) < relative(G(scan(TURNED)), truth)
    assert [step.step for step in progress] == list(range(1, result.steps + 1))
    assert progress[-1].image().shape == (64, 64)


def test_one_view_far_off_is_found():
    true = replace(NOMINAL, angles_deg=NOMINAL.angles_deg + 25 * (np.arange(60) == 20))
    errors = angle_errors(calibrate(scan(true)), true)
    assert np.abs(errors - np.median(errors)).max() < 0.7


def test_errors_of_several_view_spacings_are_not_mistaken_for_noise():
    true = replace(NOMINAL, angles_deg=NOMINAL.angles_deg + 7 * ERRORS[0])
    assert angle_errors(calibrate(scan(true)), true).std() < 0.4


def test_all_unknowns_at_once():
    true = replace(TURNED, centre_px=49.7, shift_u_px=1.5 * ERRORS[1])
    result = calibrate(scan(true), ("centre", "angles", "shifts"))
    assert np.sqrt(np.mean(beyond_translation(result.geometry, true) ** 2)) < 0.06
    assert np.abs(angle_errors(result, true)).mean() < 0.25
    # The shifts' mean is the centre's, and nothing places the object, so it hardly moves.
    turn = np.deg2rad(NOMINAL.angles_deg)
    assert abs(result.geometry.shift_u_px.mean()) < 1e-6
    sinusoids = np.stack([np.cos(turn), np.sin(turn)])
    assert np.abs(sinusoids @ result.geometry.shift_u_px / 30).max() < 0.1


def test_a_grid_that_the_object_fills_places_it():
    filling = ((1.0, (0, 0, 0), (32 / 30, 0.7, 1), 0), *BODY[1:])
    moved = 0.6 * np.cos(np.deg2rad(NOMINAL.angles_deg))
    true = replace(NOMINAL, shift_u_px=1.5 * ERRORS[1] + moved)
    found = calibrate(scan(true, filling), ("shifts",)).geometry.shift_u_px
    assert abs((found - true.shift_u_px) @ moved / (moved @ moved)) < 0.5


def test_a_bent_detector_is_straightened_and_its_pitch_is_pinned():
    across = np.linspace(-1, 1, NOMINAL.columns)
    true = replace(NOMINAL, column_offsets_px=1.5 * across**2 - 1)
    result = calibrate(scan(true), ("detector",))
    errors = result.geometry.detector_coordinates() - true.detector_coordinates()
    assert np.abs(errors[0, 20:-20]).max() < 0.15
    assert any("pitch" in warning for warning in result.warnings)


@pytest.mark.parametrize(("split", "index", "stretch"), [("train", 1, -0.015), ("test", 8, 0.01)])
def test_a_grid_that_cuts_a_chest_gives_the_detectors_pitch(split, index, stretch, real_data):
    nominal, grid = half_turn_scan(128, 90)
    across = np.arange(nominal.columns) - nominal.centre_px
    true = replace(nominal, column_offsets_px=stretch * across)
    chest = ResizedImages(LodopabImages(real_data / "chest_ct", split), 128)[index]
    projections = torch.from_numpy(noisy(NativeOperator(true, grid)(chest).numpy(), 0.018, 0))
    fbp = Fbp(NativeOperator(nominal, grid))
    found = DirectMethod().calibrate(projections, nominal, fbp, estimate=["detector"]).geometry
    errors = found.detector_coordinates() - true.detector_coordinates()
    assert abs(np.polyfit(across, errors[0], 1)[0]) < 0.1 * abs(stretch)


def test_a_calibrated_scan_is_left_alone():
    projections = scan(NOMINAL)
    result = calibrate(projections, ("centre", "angles", "shifts"))
    assert (result.verdict, result.geometry) == ("unchanged", NOMINAL)
    np.testing.assert_array_equal(result.image, G(projections))


@pytest.mark.parametrize("share", [0.0, 0.02])
def test_a_round_object_keeps_its_angles_with_wide_error_bars(share):
    result = calibrate(scan(replace(TURNED, centre_px=48), ROUND, share), ("centre", "angles"))
    np.testing.assert_array_equal(result.geometry.angles_deg, NOMINAL.angles_deg)
    assert result.uncertainty.angle_sd_deg.min() >= 1
    assert result.geometry.centre_px == pytest.approx(48, abs=0.05)


def test_contrast_that_the_model_lacks_does_not_move_a_nearly_round_objects_angles():
    oval = ((1.0, (0, 0, 0), (0.8, 0.76, 0.8), 0),)
    flicker = 1 + 0.04 * np.sin(np.arange(NOMINAL.columns) / 4 + ERRORS[0][:, None] * 3)
    result = calibrate(scan(NOMINAL, oval, 0.001) * torch.from_numpy(flicker).float())
    np.testing.assert_array_equal(result.geometry.angles_deg, NOMINAL.angles_deg)
    assert any("angles stay nominal" in warning for warning in result.warnings)
    assert [one.kept for one in result.decisions] == [False]


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_no_object_is_unreliable(level):
    result = calibrate(
        level * torch.randn(NOMINAL.shape, generator=torch.Generator().manual_seed(0))
    )
    assert (result.verdict, result.geometry) == ("unreliable", NOMINAL)


def test_scans_that_share_a_geometry_pool_their_evidence():
    scans = torch.stack([scan(TURNED, share=0.05, seed=seed) for seed in range(8)])
    alone, together = calibrate(scans[0]), calibrate(scans)
    assert together.image.shape == (8, 64, 64)
    assert angle_errors(together, TURNED).std() < 0.7 * angle_errors(alone, TURNED).std()


def test_the_unit_of_the_data_does_not_matter():
    small, large = (calibrate(scan(TURNED) * scale) for scale in (2.0**-40, 2.0**40))
    np.testing.assert_allclose(small.geometry.angles_deg, large.geometry.angles_deg, atol=1e-3)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: calibrate(scan(NOMINAL), ("angels",)), "Choose from"),
        (lambda: calibrate(scan(NOMINAL), ("tilt",)), "several rows"),
        (lambda: calibrate(scan(NOMINAL).T), "shape"),
        (lambda: calibrate(scan(NOMINAL) * torch.nan), "NaN"),
        (lambda: DirectMethod(smoothing=0), "smoothing"),
        (lambda: DirectMethod(nonnegative="no"), "true or false"),
    ],
)
def test_bad_input_is_named(run, message):
    with pytest.raises(InputError, match=message):
        run()
