"""Cones with users' troubles are right, or say what is wrong. benchmarks/ runs many more."""

import json

import numpy as np
import pytest
from troubled_cones import KINDS, landmark_error, make_case

import tomocal
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.scans import scan_from_arrays


def seed_of(kind):
    return 2 * KINDS.index(kind)


def calibrated(case, estimate, **settings):
    asked = {"estimate": estimate, "reconstruction": "fbp"} | case.keywords | settings
    return tomocal.calibrate(case.counts, case.labels, **asked)


def test_a_round_objects_exact_angles_and_distance_stay(real_data):
    """The voxels' texture asks for angles of 6° here, and their prior for a distance 20% longer."""
    case = make_case(6056, real_data)
    result = calibrated(case, None)
    assert result.verdict == "improved" and set(result.kept) == {"centre", "tilt"}
    assert result.uncertainty.source_detector_sd > 0.2 * result.geometry.fan.source_detector


@pytest.mark.parametrize(
    ("kind", "estimate", "cause"),
    [
        ("breathing", ["centre", "tilt", "shifts", "angles", "pose"], "deformation"),
        ("flat_detector", ["centre", "lean", "distance"], "slant"),
    ],
)
def test_a_trouble_is_named(kind, estimate, cause, real_data):
    result = calibrated(make_case(seed_of(kind), real_data), estimate)
    assert (result.cause or result.leftover) == cause


def test_a_lens_is_found_and_undone(real_data):
    case = make_case(seed_of("lens"), real_data)
    result = calibrated(case, None)
    assert "distortion" in result.kept and result.verdict == "improved"
    assert result.geometry.lens.column == pytest.approx(case.true.lens[0], abs=1.5)
    assert landmark_error(result.project_points, case.landmarks, np.full(3, 24.0)) < 0.05


def test_a_detector_parallel_to_the_plate_is_found(real_data):
    case = make_case(seed_of("flat_detector"), real_data)
    result = calibrated(case, ["centre", "tilt", "slant", "distance"])
    assert "flat_detector" in result.kept and "distance" not in result.kept
    assert landmark_error(result.project_points, case.landmarks, np.full(3, 24.0)) < 0.05


def test_the_row_that_the_source_faces_is_found_or_taken_as_given(real_data):
    case = make_case(seed_of("off_row"), real_data)
    found = calibrated(case, ["centre", "tilt"])
    assert abs(found.centre_row_px - case.true.row) < 3 * found.uncertainty.centre_row_sd_px < 1
    given = calibrated(case, ["centre"], centre_row=case.true.row)
    assert given.centre_row_px == pytest.approx(case.true.row)
    assert given.uncertainty.centre_row_sd_px == 0 and "centre_row" not in given.kept


def test_a_slant_is_found_saved_and_applied(real_data, tmp_path):
    # Its source is near. From afar, a sheared object imitates a slant.
    case = make_case(seed_of("slant") + 2 * len(KINDS), real_data)
    result = calibrated(case, ["centre", "tilt", "slant"])
    saved = tomocal.load(result.save(tmp_path))
    slant = saved.blocks["slant"]
    assert abs(slant.values - case.true.yaw) < 3 * slant.sd < 1.5
    assert any("alignment.xf" in warning for warning in saved.warnings)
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


def test_an_axis_that_cannot_be_tested_does_not_lose_to_a_poor_one(real_data):
    """This flat shell touches the side of the view in nearly all of its rows."""
    case = make_case(9052, real_data)
    assert scan_from_arrays(case.counts, case.labels, **case.keywords).axis == "vertical"


def test_a_row_is_only_for_a_cone():
    geometry = ScanGeometry(np.arange(20) * 9, 16, 16, fan=ConeBeam(50, 100))
    with pytest.raises(tomocal.InputError, match="operator=cone"):
        scan_from_arrays(
            np.random.default_rng(0).random(geometry.shape), geometry.angles_deg, centre_row=3
        )
