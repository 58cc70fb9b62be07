"""Objects that deform while they are scanned. benchmarks/ runs many more."""

import json
from dataclasses import replace

import numpy as np
import pytest
from closed_forms import relative
from moving_scans import make_case
from moving_scans.scoring import calibrated, image_db, placed

import tomocal
from tomocal.calibration.direct import DirectMethod, Survey, read_binned
from tomocal.scans import open_scan, scan_from_arrays
from tomocal.workflow import apply_geometry, regularised_volume
from tomocal.workflow.fitting import fit_specimen
from tomocal.workflow.slabs import Volume
from tomocal.workflow.source import ScanSource

SEED, VIEWS = 10, 40


def breathing(real_data):
    case = make_case(SEED, real_data, VIEWS, ("cone", "breathing"))
    # Shuffled, as a dose-symmetric series is.
    order = np.random.default_rng(0).permutation(VIEWS)
    keywords = case.keywords | {"angles": case.keywords["angles"][order], "view_times": order}
    own = {name: getattr(case, name)[order] for name in ("counts", "places", "landmarks")}
    case = replace(case, keywords=keywords, **own)
    return case, calibrated(case, reconstruction="fbp", time=0.0)


def test_a_breathing_object(real_data, tmp_path, monkeypatch):
    """One test, so that no two workers make the same fit."""
    case, result = breathing(real_data)
    check_it_is_found_saved_and_reported(case, result, tmp_path)
    check_the_image_is_sharper_and_its_slabs_join(case, result, monkeypatch)
    check_it_is_not_applied_to_another_scan(case, result)


def check_it_is_found_saved_and_reported(case, result, tmp_path):
    saved = tomocal.load(result.save(tmp_path))
    motion, (voxels, error) = saved.geometry.motion, placed(case, saved)
    assert saved.verdict == "improved" and "motion" in saved.kept and error < 0.15
    assert saved.geometry == result.geometry and error / 3 < motion.rms_sd.mean() < 3 * error
    assert motion.times == pytest.approx(np.divide(case.keywords["view_times"], VIEWS - 1))
    assert json.loads((tmp_path / "summary.json").read_text())["format_version"] == 7
    assert 'id="motion"' in (tmp_path / "report.html").read_text()
    assert "motion is not in these" in (tmp_path / "astra_cone_vec.txt").read_text()

    def apart(places):
        design = np.c_[voxels, np.ones(len(voxels))]
        return np.std(places - design @ np.linalg.lstsq(design, places)[0])

    # The image shows the object as the first view does.
    assert apart(case.places[motion.times.argmin()]) < 0.6 * apart(case.points)


def check_the_image_is_sharper_and_its_slabs_join(case, result, monkeypatch):
    settings = dict(case.keywords)
    scan = scan_from_arrays(case.counts, settings.pop("angles"), **settings)
    mean = replace(result.geometry, motion=result.geometry.motion.at_time(None))
    fit, still = (
        apply_geometry(scan, one, "regularised") for one in (mean, replace(mean, motion=None))
    )
    whole, blurred = (tomocal.Result.from_fit(scan, one) for one in (fit, still))
    assert image_db(case, whole) > image_db(case, blurred) + 2
    monkeypatch.setattr(regularised_volume, "slab_bytes", lambda device: 0)
    assert relative(Volume(scan, fit.calibration).slab(slice(16, 32)), whole.image[16:32]) < 0.04


def check_it_is_not_applied_to_another_scan(case, result):
    other = result.apply(case.counts, flat=case.keywords["flat"], reconstruction="fbp")
    assert other.geometry.motion is None and "is not applied" in " ".join(other.warnings)


@pytest.mark.slow
def test_the_views_beside_a_sudden_slip_are_not_left_out(real_data):
    """No rigid fit explains views 13 to 15 of this scan."""
    case = make_case(1014, real_data)
    result = calibrated(case, reconstruction="fbp")
    assert result.used.all() and placed(case, result)[1] < 0.1


@pytest.mark.slow
def test_a_drying_object_is_not_taken_for_a_drifting_scanner(real_data):
    """Magnifications, tilts and angles that all drift predict its views as well."""
    case = make_case(1002, real_data)
    result = calibrated(case, reconstruction="fbp")
    assert "motion" in result.kept and "scale" not in result.kept
    assert result.verdict == "improved" and placed(case, result)[1] < 0.15


@pytest.mark.slow
def test_a_swelling_object_on_a_helix_is_not_tapered(real_data):
    """A rigid fit pitches the detector by 10°, which costs the image 6 dB."""
    case = make_case(2027, real_data)
    result = calibrated(case, reconstruction="regularised")
    assert "motion" in result.kept and "pitch" not in result.kept
    assert placed(case, result)[1] < 0.1 and image_db(case, result) > 20


@pytest.mark.slow
def test_two_fields_in_a_parallel_beam_are_not_taken_for_a_cone(real_data):
    case = make_case(2025, real_data)
    result = calibrated(case, reconstruction="fbp")
    assert len(result.geometry.motion.sizes) == 2 and result.leftover is None
    assert placed(case, result)[1] < 0.2


@pytest.mark.slow
def test_a_motion_that_is_known_only_roughly_gets_a_warning(real_data):
    """A wobble stands in for a part of it, so the residual shows nothing."""
    case = make_case(3010, real_data)
    result = calibrated(case, reconstruction="fbp")
    assert result.leftover == "deformation" and "only roughly" in " ".join(result.warnings)


def test_a_moving_plate_is_fitted_in_its_layer(real_data):
    """A deep volume imitates the motion, and so fits better."""
    case = make_case(1005, real_data)
    scan = scan_from_arrays(case.counts, **case.keywords)
    data = read_binned(ScanSource(scan), 1)
    assert Survey.of_nominal(data, scan.geometry, DirectMethod()).volume.slices <= 20


def test_a_steady_object_keeps_no_motion_even_if_asked(real_data):
    case = make_case(SEED, real_data, VIEWS, ("cone",))
    result = calibrated(case, estimate=["centre", "tilt", "motion"], reconstruction="fbp", time=1)
    (decision,) = (one for one in result.decisions if one.unknown == "motion")
    assert "One was tried" in decision.reason and result.geometry.motion is None
    assert placed(case, result)[1] < 0.03 and "time has no effect" in " ".join(result.warnings)


@pytest.mark.slow
def test_the_measured_molar_keeps_no_motion_even_if_asked(real_data):
    """A field of over a pixel removes a third of its smooth residual, in held-out views too."""
    lengths = {"source_origin": 600, "source_detector": 600, "pixel_size": 1}
    scan = open_scan(real_data / "molar/views", beam="cone", angle_range=[0, 239.2], **lengths)
    fit = fit_specimen(scan, ["centre", "tilt", "distance", "motion"], DirectMethod(), None)
    (decision,) = (one for one in fit.decisions if one.unknown == "motion")
    assert "fine detail" in decision.reason and fit.geometry.motion is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time": 1.5}, "share of the scan"),
        ({"view_times": [1, 2]}, "each of the 40 views"),
        ({"view_times": "soon"}, "dose_symmetric"),
        ({"estimate": ["motion"]}, "rows"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(tomocal.InputError, match=message):
        tomocal.calibrate(np.tile(np.hanning(32), (40, 1)), np.arange(40) * 4.5, **settings)
