from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import wobbling

import tomocal
from tomocal.calibration.direct import DirectMethod, Survey, Task, fit_source, read_binned
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.reporting.scan.words import verdict_words
from tomocal.scans import scan_from_arrays
from tomocal.workflow.source import ScanSource

HALF, FULL = np.arange(40) * 4.5, np.arange(40) * 9.0
JITTER = np.random.default_rng(0).normal(size=40)


@pytest.mark.parametrize(
    ("angles", "truth", "cause"),
    [
        (HALF, {}, None),
        (HALF, {"roll_deg": JITTER}, "wobble"),
        (HALF, {"nod_deg": JITTER}, "wobble"),
        (FULL, {"scale": 1 + JITTER / 50}, "wobble"),
        (FULL, {"fan": ConeBeam(200, 200)}, "divergent_beam"),
        (-FULL, {"fan": ConeBeam(200, 200)}, "divergent_beam"),
    ],
)
def test_what_a_fit_slice_by_slice_leaves_is_named(angles, truth, cause):
    given, parts = ScanGeometry(np.abs(angles), 32, 32), wobbling.specimen(np.random.default_rng(0))
    views = closed_forms.project(replace(given, angles_deg=angles, **truth), 13, parts, 2)
    scan = scan_from_arrays(closed_forms.noisy(views), given.angles_deg)
    found = fit_source(ScanSource(scan), ["centre", "tilt"], Task(DirectMethod(), True))
    assert (found.cause or found.leftover) == cause


def test_a_parallel_stack_gets_its_pose_unasked():
    true, views, _ = wobbling.scan("parallel", 0, size=40, labels=HALF)
    result = tomocal.calibrate(views, HALF, method=DirectMethod(effort=0.5), reconstruction="fbp")
    assert "roll" in result.kept and wobbling.landmark_error(result.geometry, true) < 0.2
    assert ("nod" in result.kept) == any("IMOD" in warning for warning in result.warnings)


def test_a_cone_given_as_parallel_is_named():
    views = wobbling.scan("cone", 0, shake=0, size=32, labels=FULL)[1]
    result = tomocal.calibrate(views, FULL, estimate=["centre"], reconstruction="fbp")
    assert "operator=cone" in result.warnings[0]
    assert "explains the data" not in verdict_words(result)[1]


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
