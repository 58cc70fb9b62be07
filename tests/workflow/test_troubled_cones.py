"""Cones with users' troubles are right, or say what is wrong. benchmarks/ runs many more."""

import json

import numpy as np
import pytest
from troubled_cones import KINDS, landmark_error, make_case, run_case

import tomocal
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.scans import scan_from_arrays


def seed_of(kind):
    return 2 * KINDS.index(kind)


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [("battery", "right"), ("overrun", "right")]
    + [(kind, "declined") for kind in ("helix", "breathing", "flat_detector")],
)
def test_a_trouble_is_mended_or_named(kind, outcome, real_data):
    row = run_case(seed_of(kind), real_data)
    assert row["outcome"] == outcome, row


def test_a_lens_is_named(real_data):
    assert run_case(seed_of("lens"), real_data)["leftover"] == "distortion"


def test_the_row_that_the_source_faces_is_found_or_taken_as_given(real_data):
    case = make_case(seed_of("off_row"), real_data)
    asked = {"estimate": ["centre", "tilt"], "reconstruction": "fbp"} | case.keywords
    found = tomocal.calibrate(case.counts, case.labels, **asked)
    assert abs(found.centre_row_px - case.true.row) < 3 * found.uncertainty.centre_row_sd_px < 1
    given = tomocal.calibrate(case.counts, case.labels, centre_row=case.true.row, **asked)
    assert given.centre_row_px == pytest.approx(case.true.row)
    assert given.uncertainty.centre_row_sd_px == 0 and "centre_row" not in given.kept


def test_a_slant_is_found_saved_and_applied(real_data, tmp_path):
    # Its source is near. From afar, a sheared object imitates a slant.
    case = make_case(seed_of("slant") + 2 * len(KINDS), real_data)
    result = tomocal.calibrate(case.counts, case.labels, reconstruction="fbp", **case.keywords)
    saved = tomocal.load(result.save(tmp_path))
    slant = saved.blocks["slant"]
    assert abs(slant.values - case.true.yaw) < 3 * slant.sd < 1.5
    assert json.loads((tmp_path / "summary.json").read_text())["format_version"] == 4
    assert landmark_error(saved.project_points, case.landmarks, np.full(3, 24.0)) < 0.05
    assert (
        saved.apply(case.counts, flat=case.keywords["flat"], reconstruction="fbp").geometry
        == result.geometry
    )


@pytest.mark.parametrize(("kind", "axis"), [("lying_axis", "horizontal"), ("off_row", "vertical")])
def test_a_cones_axis_is_found_from_the_data(kind, axis, real_data):
    case = make_case(seed_of(kind), real_data)
    assert scan_from_arrays(case.counts, case.labels, **case.keywords).axis == axis


def test_a_row_is_only_for_a_cone():
    geometry = ScanGeometry(np.arange(20) * 9, 16, 16, fan=ConeBeam(50, 100))
    with pytest.raises(tomocal.InputError, match="operator=cone"):
        scan_from_arrays(
            np.random.default_rng(0).random(geometry.shape), geometry.angles_deg, centre_row=3
        )
