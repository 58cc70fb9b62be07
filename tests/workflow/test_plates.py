import json

import mrcfile
import numpy as np
import pytest
from scipy import ndimage
from tilt_series import imod, microscope, small

import tomocal
from tomocal.calibration.direct import DirectMethod
from tomocal.calibration.plate import polish
from tomocal.calibration.result import Plate
from tomocal.errors import InputError
from tomocal.scans import open_scan, scan_from_arrays
from tomocal.workflow import apply_geometry, calibrate_scan, fitting


def fitted(series, counts=None, **settings):
    counts = series.counts if counts is None else counts
    return tomocal.calibrate(counts, series.labels, signal="counts", **settings)


def error(result, series):
    used, xf = result.used, result.imod_transforms()
    tilts, landmarks = result.geometry.angles_deg[used], series.landmarks[used]
    return imod.landmark_error(xf[used], tilts, landmarks, series.stage.shape)


@pytest.fixture(scope="module")
def shaken():
    series = small.plate(1, (96, 112), axis_deg=-98.0, pretilt_deg=9.0, roll=0.6, scale=0.01)
    return series, fitted(series, axis_angle_deg=-95, thickness="auto")


def test_a_plate_is_recognised_and_aligned_within_its_error_bars(shaken):
    series, result = shaken
    sd, plate = result.uncertainty, result.plate
    assert result.verdict == "improved" and error(result, series) < 0.15
    assert {"roll", "scale", "pretilt"} <= set(result.kept) and "angles" not in result.kept
    assert imod.apart_deg(result.axis_angle_deg, -98) < min(0.5, 3 * sd.axis_tilt_sd_deg)
    assert abs(plate.pretilt_deg - 9) < min(1, 3 * plate.pretilt_sd_deg)
    assert abs(plate.thickness_px - 18) < 5
    np.testing.assert_allclose(result.geometry.angles_deg, series.labels + plate.pretilt_deg)
    scales = result.geometry.scale / series.stage.scales
    assert np.std(scales) < 2 * np.median(sd.scale_sd) < 0.01
    assert result.evidence.calibrated_rms < 0.7 * result.evidence.nominal_rms


def test_the_reason_for_the_shifts_agrees_with_their_error_bars(shaken):
    _, result = shaken
    (reason,) = (one.reason for one in result.decisions if one.unknown == "shifts_across")
    times = float(reason.split(" times")[0].split()[-1])
    expected = result.geometry.shift_u_px.std() / np.mean(result.uncertainty.shift_u_sd_px)
    assert expected / 2 < times < expected * 2


def test_the_tomogram_is_level_and_is_imods(shaken, tmp_path):
    series, result = shaken
    result.save(tmp_path, format="mrc")
    tomogram = mrcfile.read(tmp_path / "reconstruction.mrc")
    assert tomogram.shape == (result.depth, 112, 96) and 18 < result.depth < 60
    energy = np.square(tomogram - ndimage.gaussian_filter(tomogram, (0, 3, 3)))
    for half in np.split(energy, 2, axis=2):
        assert abs(ndimage.center_of_mass(half)[0] - (result.depth - 1) / 2) < 1.5
    views = -np.log(series.counts)
    aligned = imod.newstack(
        views - views.mean((1, 2), keepdims=True), result.imod_transforms(), (96, 112)
    )
    theirs = imod.tomogram(aligned, result.geometry.angles_deg, result.depth)
    assert np.corrcoef(tomogram.ravel(), theirs.ravel())[0, 1] > 0.9


@pytest.mark.parametrize("format", ["mrc", "tiff"])
def test_a_plates_result_opens_whole_and_applies(shaken, tmp_path, format):
    series, result = shaken
    loaded = tomocal.load(result.save(tmp_path, format=format))
    assert (loaded.geometry, loaded.plate, loaded.depth) == (
        result.geometry,
        result.plate,
        result.depth,
    )
    assert json.loads((tmp_path / "summary.json").read_text())["format_version"] == 2
    np.testing.assert_array_equal(loaded.image, result.image)
    np.testing.assert_array_equal(loaded.uncertainty.roll_sd_deg, result.uncertainty.roll_sd_deg)
    again = loaded.apply(series.counts, signal="counts", thickness="auto")
    np.testing.assert_allclose(again.image, result.image, atol=1e-5 * result.image.max())
    np.testing.assert_allclose(again.imod_transforms(), result.imod_transforms())


def test_a_steady_plate_keeps_its_geometry():
    result = fitted(small.plate(2, axis_deg=0.0, shift=0.0), axis_angle_deg=0)
    assert result.verdict == "unchanged" and result.geometry == result.nominal
    assert result.image.shape == (80, 80, 80)


@pytest.mark.parametrize("axis_deg", [-57.0, 20.0, 88.0])
def test_the_axis_is_found_anywhere(axis_deg):
    result = fitted(series := small.plate(3, axis_deg=axis_deg))
    assert imod.apart_deg(result.axis_angle_deg, axis_deg, 180) < 0.7
    assert error(result, series) < 0.15 and not result.known_hand
    assert np.median(result.uncertainty.shift_u_sd_px) < 0.2


def test_wrong_tilt_angles_move():
    series = small.plate(4, (128, 128), axis_deg=0.0, tilt=1.0)
    result = fitted(series, axis_angle_deg=0)
    steep, wrong = np.abs(series.labels) > 20, series.stage.tilts_deg - series.labels
    left = series.stage.tilts_deg - result.geometry.angles_deg
    assert "angles" in result.kept and left[steep].std() < 0.6 * wrong[steep].std()


def test_spoilt_tilts_are_left_out():
    series, generator = small.plate(5, axis_deg=10.0), np.random.default_rng(0)
    counts = series.counts.copy()
    counts[0] = generator.poisson(3, counts[0].shape)
    counts[-1, :, :30] = generator.poisson(20, (80, 30))
    counts[10] = small.plate(6, axis_deg=10.0).counts[10]
    result = fitted(series, counts)
    assert np.flatnonzero(~result.used).tolist() == [0, 10, 20]
    assert result.verdict == "improved" and error(result, series) < 0.15


@pytest.mark.parametrize("pattern", [0.0, 0.03])
def test_empty_ice_is_unreliable_whatever_the_cameras_pattern(pattern):
    series, generator = small.plate(0), np.random.default_rng(1)
    gain = 1 + pattern * generator.normal(size=(80, 80))
    result = fitted(series, generator.poisson(series.counts.mean((1, 2), keepdims=True) * gain))
    assert (result.verdict, result.cause) == ("unreliable", "no_object")
    assert result.geometry == result.nominal


def test_a_cameras_pattern_does_not_hold_the_views_in_place():
    series = small.plate(7, axis_deg=85.0)
    gain = 1 + 0.08 * np.random.default_rng(0).normal(size=(80, 80))
    assert error(fitted(series, series.counts * gain), series) < 0.2


def test_two_specimens_in_one_series_are_unreliable():
    series = small.plate(8, axis_deg=0.0)
    counts = np.concatenate([series.counts[:14], small.plate(9, axis_deg=0.0).counts[14:]])
    assert fitted(series, counts).verdict == "unreliable"


@pytest.mark.parametrize("stack_is_sorted", [True, False])
def test_an_mdoc_in_dose_order_is_matched_to_its_stack(tmp_path, stack_is_sorted):
    series = small.plate(3, axis_deg=88.0)
    views = series.counts if stack_is_sorted else series.counts[series.order]
    scan = open_scan(microscope.write_mrc(tmp_path / "a.mrc", views, series.labels[series.order]))
    expected = series.labels if stack_is_sorted else series.labels[series.order]
    assert scan.geometry.angles_deg.tolist() == expected.tolist() and scan.is_transmission


def test_counts_that_are_often_zero_stay_linear(tmp_path):
    series = small.plate(3, axis_deg=88.0)
    few = np.random.default_rng(0).poisson(series.counts.repeat(4, 1).repeat(4, 2) / 150)
    scan = open_scan(microscope.write_mrc(tmp_path / "a.mrc", few, series.labels), bin=4)
    np.testing.assert_allclose(scan.view_means, -few.mean((1, 2)), rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_zingers_hot_pixels_and_blocked_views_do_not_make_vacuum_a_plate(seed):
    (views, stage), generator = small.chiral(0), np.random.default_rng(seed)
    spikes = (generator.random(views.shape) < 0.003) | (generator.random((48, 48)) < 0.003)
    views[:6] = generator.normal(0, 0.003, views[:6].shape)
    assert scan_from_arrays(views + 5 * spikes, stage.tilts_deg).specimen == "compact"


@pytest.mark.parametrize("specimen", ["plate", "auto"])
def test_a_fit_that_runs_away_is_unreliable_or_left_to_the_direct_method(monkeypatch, specimen):
    def run_away(solver, *_):
        solver.unknowns = solver.unknowns * np.nan

    monkeypatch.setattr(polish, "with_layers", run_away)
    monkeypatch.setattr(fitting, "fit_scan", lambda *_, **__: "direct")
    series = small.plate(2, axis_deg=0.0, shift=0.0)
    scan = scan_from_arrays(series.counts, series.labels, signal="counts", specimen=specimen)
    found = fitting.fit_specimen(scan, None, DirectMethod(), None)
    if specimen == "auto":
        assert found == "direct"
    else:
        assert (found.verdict, found.cause) == ("unreliable", "unexplained")
        assert found.geometry == found.nominal


def test_settings_that_cannot_hold_are_refused():
    views, stage = small.chiral(0)
    with pytest.raises(InputError, match="no `lean`"):
        tomocal.calibrate(views, stage.tilts_deg, specimen="plate", estimate=["lean"])
    with pytest.raises(InputError, match="not such a tilt series"):
        scan_from_arrays(views, 2 * stage.tilts_deg, specimen="plate")
    with pytest.raises(InputError, match="thickness"):
        tomocal.calibrate(views, stage.tilts_deg, thickness="thin")


def test_a_measured_needle_is_no_plate_and_simulated_ice_is(real_data):
    assert open_scan(real_data / "needle/HAADF.mrc").specimen == "compact"
    folder = real_data / "cryo_simulated/faint"
    scan, truth = open_scan(folder / "scan.mrc"), np.load(folder / "truth.npz")
    result = tomocal.Result.from_fit(scan, calibrate_scan(scan, reconstruction="fbp"))
    xf, tilts = result.imod_transforms(), result.geometry.angles_deg
    assert imod.landmark_error(xf, tilts, truth["landmarks"], (256, 256)) < 0.5
    assert imod.apart_deg(result.axis_angle_deg, -truth["xf_turn_deg"].mean()) < 0.3


@pytest.mark.parametrize("width_px", [2.5, 3, 4])
def test_small_gold_beads_are_kept_and_zingers_are_still_masked(width_px):
    series = small.plate(1, axis_deg=85.0, snr=0.3)
    counts, cores = microscope.with_beads(series, 0, width_px, count=12)
    hit = (np.random.default_rng(0).random(counts.shape) < 3e-4) & ~cores
    scan = scan_from_arrays(
        counts * np.where(hit, 12, 1),
        series.labels,
        signal="counts",
        specimen="plate",
        axis="vertical",
    )
    masked = ~scan.read()[1]
    assert masked[cores].mean() < 0.05
    assert masked[hit].mean() > 0.85


def test_a_clear_plate_keeps_its_coarse_grey_values():
    tilts, across = np.arange(-45.0, 46, 3), np.arange(128) - 63.5
    turn, depths = np.deg2rad(tilts)[:, None, None], np.linspace(-6, 6, 25)
    places = (across[:, None] - depths * np.sin(turn)) / np.cos(turn)
    # A plate of density 1, 12 pixels thick, with a hole that is 50 wide.
    sums = 12 * (np.abs(places - 10) > 25).mean(-1) / np.cos(turn[..., 0])
    scan = scan_from_arrays(
        sums[:, None].repeat(16, 1), tilts, specimen="plate", axis="vertical", stripes=False
    )
    plate, steps = Plate(0, 0, 0, 0, 12, 1, 1.6 * 12 + 2), {}
    for filter in (None, "ramp"):
        line = (
            apply_geometry(scan, scan.geometry, plate=plate, filter=filter)
            .calibration.image[62:66]
            .mean(0)
        )
        steps[filter] = line[np.abs(across + 40) < 5].mean() - line[np.abs(across - 10) < 5].mean()
    assert steps[None] == pytest.approx(1, abs=0.2)
    assert steps["ramp"] < 0.35
