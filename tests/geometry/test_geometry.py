from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry, half_turn_scan, tilt_series
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.coverage import covered_arc_deg, view_widths_deg


def test_the_papers_scanners():
    flat, grid = half_turn_scan()
    assert flat.angles_deg[[0, -1]].tolist() == [1, 179]
    assert flat.columns * flat.pixel_size == pytest.approx(grid.width * 2**0.5)
    assert tilt_series()[0].angles_deg[[0, -1]] == pytest.approx([-59, 59])


def test_a_geometry_is_immutable_and_copies_its_input():
    angles = np.array([0.0, 90.0])
    geometry = ScanGeometry(angles, 4)
    angles[0] = 5
    assert geometry.angles_deg[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        geometry.angles_deg[0] = 1
    with pytest.raises(FrozenInstanceError):
        geometry.centre_px = 0


def test_a_geometry_survives_plain_values():
    geometry = ScanGeometry([0, 50], 3, 4, shift_v_px=[1, 2], axis_tilt_deg=2, fan=FanBeam(10, 20))
    assert ScanGeometry.from_dict(geometry.to_dict()) == geometry
    assert replace(geometry, centre_px=0) != geometry
    cone = replace(geometry, fan=ConeBeam(10, 20))
    assert cone != geometry
    for one in (cone, replace(cone, fan=None, lean_deg=30, nod_deg=[0, 1])):
        assert ScanGeometry.from_dict(one.to_dict()) == one


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ScanGeometry([0, np.nan], 4), r"angles_deg\[1\] is nan"),
        (lambda: ScanGeometry([], 4), "one or more"),
        (lambda: ScanGeometry([0], 0), "columns"),
        (lambda: ScanGeometry([0, 1], 4, shift_u_px=[1, 2, 3]), "list of 2"),
        (lambda: ScanGeometry([0], 4, axis_tilt_deg=1), "rows"),
        (lambda: ScanGeometry([0], 4, fan=ConeBeam(5, 9)), "rows"),
        (lambda: ScanGeometry([0], 4, 4, fan=FanBeam(5, 9), lean_deg=3), "ConeBeam"),
        (lambda: ScanGeometry([0], 4, 4, lean_deg=90), "below 90°"),
        (lambda: FanBeam(500, 400), "swapped"),
        (lambda: ImageGrid(8, -1), "positive"),
    ],
)
def test_impossible_values_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


@given(st.integers(1, 7), st.integers(8, 40), st.floats(-5, 45), st.floats(-3, 3))
def test_a_binned_pixel_lies_in_the_middle_of_its_parts(factor, columns, centre, shift):
    geometry = ScanGeometry([0], columns, centre_px=centre, shift_u_px=shift, pixel_size=0.3)
    parts = geometry.detector_coordinates()[0, : columns // factor * factor].reshape(-1, factor)
    assert bin_geometry(geometry, factor).detector_coordinates()[0] == pytest.approx(parts.mean(1))


@given(st.integers(8, 60), st.integers(0, 99))
def test_view_widths_ignore_order_turns_and_repeats(views, seed):
    generator = np.random.default_rng(seed)
    angles = (np.arange(views) + generator.uniform(0, 0.8, views)) * 180 / views
    widths, order = view_widths_deg(angles, 180), generator.permutation(views)
    assert widths.sum() == pytest.approx(180)
    twice = np.concatenate([angles[order], angles[order]]) + 720
    assert view_widths_deg(twice, 180)[:views] == pytest.approx(widths[order] / 2, abs=1e-3)


def test_a_missing_wedge_belongs_to_no_view():
    angles = tilt_series()[0].angles_deg
    assert view_widths_deg(angles, 180) == pytest.approx(2)
    assert covered_arc_deg(angles, 360) == pytest.approx((300, 120))
