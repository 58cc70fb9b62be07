from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import wobbling

import tomocal
from tomocal.calibration.direct import DirectMethod, Survey, escalation, read_binned
from tomocal.calibration.direct.screening import Signs, screen
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry
from tomocal.workflow.source import ScanSource

HALF, FULL = np.arange(40) * 4.5, np.arange(40) * 9.0
JITTER = np.random.default_rng(0).normal(size=40)


@pytest.mark.parametrize(
    ("angles", "truth", "signs"),
    [
        (HALF, {}, Signs(False, False)),
        (FULL, {}, Signs(False, False)),
        (HALF, {"roll_deg": JITTER}, Signs(True, False)),
        (HALF, {"nod_deg": JITTER}, Signs(True, False)),
        (FULL, {"scale": 1 + JITTER / 100}, Signs(True, False)),
        (FULL, {"fan": ConeBeam(200, 200)}, None),
        (-FULL, {"fan": ConeBeam(200, 200)}, None),
    ],
)
def test_what_a_fit_slice_by_slice_leaves_is_recognised(angles, truth, signs):
    given, parts = ScanGeometry(np.abs(angles), 32, 32), wobbling.specimen(np.random.default_rng(0))
    views = closed_forms.project(replace(given, angles_deg=angles, **truth), 13, parts, 2)
    scan = scan_from_arrays(closed_forms.noisy(views), given.angles_deg)
    found = screen(ScanSource(scan), apply_geometry(scan, given, "fbp").calibration, DirectMethod())
    assert found == signs if signs else found.diverges


def test_a_parallel_stack_gets_its_pose_unasked():
    true, views, _ = wobbling.scan("parallel", 0, size=32, labels=HALF)
    result = tomocal.calibrate(views, HALF, method=DirectMethod(effort=0.5), reconstruction="fbp")
    assert "roll" in result.kept and wobbling.landmark_error(result.geometry, true) < 0.2
    assert ("nod" in result.kept) == any("IMOD" in warning for warning in result.warnings)


def test_a_cone_given_as_parallel_is_named():
    views = wobbling.scan("cone", 0, shake=0, size=32, labels=FULL)[1]
    result = tomocal.calibrate(views, FULL, estimate=["centre"], reconstruction="fbp")
    assert escalation._CONE in result.warnings


def test_a_plates_direction_and_layer_show_in_a_short_fit():
    true, views, settings = wobbling.scan("plate", 0, shake=0.3, size=32, labels=FULL)
    scan = scan_from_arrays(views, FULL, **settings)
    data = read_binned(ScanSource(scan), 1, soft=True).without_rim()
    survey = Survey.of_nominal(data, scan.geometry, DirectMethod())
    assert survey.geometry.centre_px == pytest.approx(true.centre_px, abs=1)
    leaning_back = scan.geometry.turning_like(survey.negated(lean_too=True).geometry)
    assert (leaning_back.lean_deg, leaning_back.angles_deg[1]) == (-31, -9)
    assert survey.cost < survey.negated().cost - 0.1
    assert survey.volume.is_filled and survey.volume.slices <= 20 and abs(survey.volume.middle) < 3


def test_a_cone_that_leans_and_turns_the_other_way_is_put_right():
    labels, beam = np.arange(24) * 15.0, ConeBeam(48, 96)
    true = ScanGeometry(-labels, 24, 24, lean_deg=-30, pixel_size=2, fan=beam)
    views = closed_forms.project(true, 8, wobbling.specimen(np.random.default_rng(0)), 2)
    given = {"beam": "laminography", "lean_deg": 30, "pixel_size": 2, **vars(beam)}
    result = tomocal.calibrate(
        closed_forms.noisy(views), labels, estimate=["centre"], reconstruction="fbp", **given
    )
    assert {"direction", "lean_sign"} <= set(result.kept)
    assert wobbling.landmark_error(result.geometry, true) < 0.1
