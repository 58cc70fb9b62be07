"""What real scans do: the answer is right, or it is called unreliable for the true reason."""

import json
from dataclasses import replace

import closed_forms
import numpy as np
import pytest
from closed_forms import beyond_translation, noisy, relative
from troubled_scans import name_of, run_case

import tomocal
from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry

LABELS = np.arange(72) * 2.5
TRUE = ScanGeometry(LABELS, 80, centre_px=42.3)
CLEAN = closed_forms.project(TRUE, 30) / 40
# One of each kind of sinogram that no test below has, and mixtures. benchmarks/ runs all kinds.
QUICK_SEEDS = 2, 14, 112, 26, 28, 34, 36, 1, 3, 7

# Stripes that hide a wrong range, a tube's wall that passes for stripes, smeared zingers, angles
# that imitate shifts in noise, a view that leaps into the wedge, and backgrounds that imitate
# shifts and so hide self-absorption. Last, angles that drift to make up for an unseen outside.
TRAPS = 1377, 2053, 2263, 5007, 5075, 8080, 15028


@pytest.mark.parametrize("seed", [*QUICK_SEEDS, *TRAPS], ids=name_of)
def test_a_troubled_scan_is_right_or_declined_for_its_true_cause(seed, real_data):
    score = run_case(seed, real_data)
    assert score.outcome == "right" or score.true_cause, score


def test_an_axis_that_wins_narrowly_in_a_poor_fit_has_a_rival(real_data):
    assert run_case(15105, real_data).cause == "axis_uncertain"


def test_only_the_unknowns_that_are_wrong_are_kept_and_the_files_say_so(tmp_path):
    shifts = np.random.default_rng(0).normal(0, 0.7, 72)
    projections = noisy(closed_forms.project(replace(TRUE, shift_u_px=shifts), 30), 0.02)
    result = tomocal.calibrate(projections, LABELS)
    assert set(result.kept) == {"centre", "shifts_across"} and result.cause is None
    np.testing.assert_array_equal(result.geometry.angles_deg, LABELS)
    assert (result.uncertainty.angle_sd_deg > 0).all()
    summary = json.loads((result.save(tmp_path) / "summary.json").read_text())
    assert summary["kept"] == list(result.kept) and summary["cause"] is None
    assert tomocal.load(tmp_path).decisions == result.decisions


def test_a_slow_drift_that_is_real_is_corrected():
    true = replace(TRUE, shift_u_px=1.5 * np.cos(np.deg2rad(3 * LABELS)))
    result = tomocal.calibrate(noisy(closed_forms.project(true, 30), 0.01), LABELS)
    assert np.std(beyond_translation(result.geometry, true)) < 0.1


def test_a_turn_that_ends_elsewhere_proves_its_drift():
    true = replace(TRUE, angles_deg=2 * LABELS, shift_u_px=np.linspace(-0.5, 0.5, 72))
    views = noisy(closed_forms.project(true, 30))
    result = tomocal.calibrate(views, 2 * LABELS, reconstruction="fbp")
    assert np.std(beyond_translation(result.geometry, true)) < 0.04


def test_a_clean_scan_frees_no_block_of_the_detector():
    result = tomocal.calibrate(noisy(CLEAN, 0.02), LABELS, reconstruction="fbp")
    assert set(result.blocks) <= {"profile_0", "peak"}


def test_beam_hardening_moves_nothing():
    result = tomocal.calibrate(
        noisy(-np.log((np.exp(-2 * CLEAN) + np.exp(-CLEAN / 2)) / 2)), LABELS
    )
    assert result.kept == ("centre",)
    assert result.geometry.centre_px == pytest.approx(42.3, abs=0.05)


def test_views_that_do_not_belong_stay_out_of_the_fit_and_the_image():
    projections = noisy(CLEAN)
    projections[30] = projections[66]
    projections[50:54, 20:40] += 1
    result = tomocal.calibrate(projections, LABELS, blank_views=False)
    assert np.flatnonzero(~result.used).tolist() == [30, 50, 51, 52, 53]
    assert result.geometry.centre_px == pytest.approx(42.3, abs=0.1)
    assert relative(40 * result.image, closed_forms.image(ImageGrid(80), 30)) < 0.25


@pytest.mark.parametrize("passes", [2, 3])
def test_interlaced_views_are_named(passes):
    order = np.argsort(np.arange(72) % passes, kind="stable")
    result = tomocal.calibrate(noisy(CLEAN[order]), LABELS)
    assert (result.verdict, result.cause) == ("unreliable", "view_order")
    assert result.geometry == result.nominal
    assert f"{passes} interlaced passes" in " ".join(result.warnings)


def test_shuffled_views_are_named():
    result = tomocal.calibrate(noisy(np.random.default_rng(0).permutation(CLEAN)), LABELS)
    assert (result.verdict, result.cause) == ("unreliable", "view_order")


def test_an_object_that_is_dimmer_on_one_side_is_not_called_improved():
    result = tomocal.calibrate(noisy(CLEAN * np.exp(-np.linspace(0, 1.2, 80))), LABELS)
    assert (result.verdict, result.cause) == ("unreliable", "not_line_integrals")


def test_half_acquisition_with_the_axis_near_the_edge():
    true = ScanGeometry(np.arange(90) * 4.0, 64, centre_px=5.1)
    result = tomocal.calibrate(noisy(closed_forms.project(true, 50)), true.angles_deg)
    assert result.verdict == "improved"
    assert result.geometry.centre_px == pytest.approx(5.1, abs=0.2)


def test_one_mislabelled_view_is_corrected_and_loosens_no_other():
    true = replace(TRUE, angles_deg=LABELS + 21 * (np.arange(72) == 30))
    result = tomocal.calibrate(noisy(closed_forms.project(true, 30), 0.02), LABELS)
    errors = result.geometry.angles_deg - true.angles_deg
    assert abs(errors[30]) < 1 and np.abs(np.delete(errors, 30)).max() < 0.05


def test_an_uneven_beam_that_saturation_hides_does_not_move_the_axis():
    beam = 1.3 * (1 - 0.08 * (np.linspace(-1, 1, 80) - 0.4) ** 2)
    counts = noisy(255 * beam * np.exp(-CLEAN), 0.003).round().clip(0, 255).astype("u1")
    result = tomocal.calibrate(counts, LABELS, signal="counts")
    assert np.sqrt(np.mean(beyond_translation(result.geometry, TRUE) ** 2)) < 0.1


def test_spikes_that_preparation_missed_are_masked_in_the_fit():
    projections = noisy(CLEAN)
    projections[:, 20:22] += np.random.default_rng(0).uniform(2, 6, (72, 2))
    result = tomocal.calibrate(projections, LABELS, stripes=False, zingers=False)
    assert result.geometry.centre_px == pytest.approx(42.3, abs=0.1)


def test_an_interior_half_turn_finds_its_axis():
    true = ScanGeometry(LABELS, 64, centre_px=35.2)
    result = tomocal.calibrate(noisy(closed_forms.project(true, 70), 0.002), LABELS)
    assert result.verdict == "improved"
    assert np.sqrt(np.mean(beyond_translation(result.geometry, true) ** 2)) < 0.3


@pytest.mark.parametrize("seed", range(2))
def test_pure_noise_is_no_object(seed):
    noise = np.random.default_rng(seed).normal(size=CLEAN.shape)
    result = tomocal.calibrate(noise, LABELS, signal="line_integrals", reconstruction="fbp")
    assert (result.verdict, result.cause) == ("unreliable", "no_object")


def test_what_the_fit_learns_of_the_beam_stays_in_the_result(tmp_path):
    gains = np.random.default_rng(0).normal(0, 0.03, 72)
    result = tomocal.calibrate(noisy(CLEAN * (1 + gains[:, None])), LABELS, reconstruction="fbp")
    blocks = tomocal.load(result.save(tmp_path)).blocks
    assert np.std(blocks["gain"].values - gains) < 0.01
    assert blocks["peak"].values == pytest.approx(CLEAN.max(), rel=0.1)


def test_an_unchanged_geometry_has_an_unchanged_error():
    views = noisy(closed_forms.project(replace(TRUE, centre_px=39.5), 30), 0.02)
    result = tomocal.calibrate(views, LABELS, reconstruction="fbp")
    assert result.verdict == "unchanged"
    assert result.evidence.nominal_rms == result.evidence.calibrated_rms


def test_the_noise_of_a_stack_is_read_before_any_blur():
    geometry = ScanGeometry(LABELS * 2, 32, 32, pixel_size=2, fan=ConeBeam(100, 200))
    clean = closed_forms.project(geometry, 12, oversampling=2)
    views = clean + np.random.default_rng(0).normal(0, 1, clean.shape)
    beam = {"beam": "cone", "pixel_size": 2, **vars(geometry.fan)}
    found = tomocal.calibrate(views, LABELS * 2, estimate=["centre"], reconstruction="fbp", **beam)
    assert found.evidence.noise_rms == pytest.approx(1, abs=0.1)
    assert 1 < found.evidence.calibrated_rms < 1.3
