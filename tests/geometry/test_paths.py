from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from troubled_paths.gantry import Gantry

from tomocal.geometry import ConeBeam, Lens, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.columns import on_columns
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.paths import from_vectors, vectors_of
from tomocal.geometry.rows import on_other_rows
from tomocal.geometry.rtk import rtk_of_cone, vectors_from_rtk
from tomocal.geometry.travel import rise_of, rising
from tomocal.geometry.vectors import fully_seen, slice_count

SEEDS = st.integers(0, 10_000)
POINTS = np.random.default_rng(0).uniform(-4, 4, (20, 3))


def any_gantry(rng):
    """Its detector may be mirrored, and turned far in its own plane."""
    angles, (heights, climbs, rolls, across, along) = (
        rng.uniform(0, 360, 9),
        rng.normal(size=(5, 9)),
    )
    gantry = Gantry.of((90, 100), 80, angles, 3 * heights, 20 * climbs, 15 * rolls, across, along)
    vectors = gantry.moved(rng.normal(size=(9, 3))).vectors
    vectors[:, 2:] *= rng.choice([-1, 1], (2, 1)) * [[1], [rng.uniform(0.7, 1.4)]]
    return replace(gantry, vectors=vectors)


@given(SEEDS)
def test_any_vectors_keep_their_rays(seed):
    rng = np.random.default_rng(seed)
    gantry = any_gantry(rng)
    gantry.vectors[:, 2:] += rng.normal(0, 0.1, (9, 2, 3))
    geometry = from_vectors(gantry.vectors, 100, 90, True)
    geometry = ScanGeometry.from_dict(geometry.to_dict())
    np.testing.assert_allclose(
        pixels_of(geometry, POINTS.T).mT, gantry.landmarks(POINTS), atol=0.01
    )


@given(SEEDS)
def test_rtks_numbers_and_matrices_show_points_where_the_vectors_do(seed):
    gantry = any_gantry(np.random.default_rng(seed))
    pixel = np.linalg.norm(gantry.vectors[0, 2:], axis=1)
    numbers, matrices = rtk_of_cone(gantry.vectors, pixel[0])
    np.testing.assert_allclose(vectors_from_rtk(numbers, pixel), gantry.vectors, atol=1e-8)
    seen = matrices @ np.c_[POINTS[:, [0, 2, 1]] * [1, 1, -1], np.ones(len(POINTS))].T
    pixels = (seen[:, :2] / seen[:, 2:]).mT / pixel + (49.5, 44.5)
    np.testing.assert_allclose(pixels, gantry.landmarks(POINTS), atol=1e-8)


@pytest.mark.parametrize(
    "more",
    [{}, {"lean_deg": 40}, {"fan": ConeBeam(90, 200)}, {"fan": ConeBeam(90, 200), "lean_deg": 40}],
)
def test_a_circle_comes_back_as_a_circle_from_rounded_vectors(more):
    circle = ScanGeometry(np.arange(0, 360, 30), 40, 30, centre_px=21, axis_tilt_deg=0, **more)
    found = from_vectors(vectors_of(circle).round(6), 40, 30, circle.is_cone)
    assert not (found.travels or found.is_warped or found.nod_deg.any() or found.shift_u_px.any())
    assert (found.centre_px, found.lean_deg) == pytest.approx((21, circle.lean_deg), abs=1e-3)


@given(st.floats(-4e-4, 1e-3), st.floats(0.5, 2))
def test_a_lens_is_undone_exactly_and_never_folds(cubic, aspect):
    lens, pixels = Lens(21, 17, cubic, 20), np.indices((60, 50)) * 1.5 - 10
    ideal = lens.undistorted(*pixels, aspect)
    np.testing.assert_allclose(lens.distorted(*ideal, aspect), pixels, atol=1e-4)
    assert (np.diff(ideal[0][:, 18]) > 0).all()


@pytest.mark.parametrize("fan", [None, ConeBeam(90, 90)])
def test_a_lens_stays_with_its_pixels_when_the_detector_is_cropped_or_binned(fan):
    whole = ScanGeometry([0, 50], 40, 33, fan=fan, lens=Lens(23, 12, 3e-4, 20), pixel_aspect=1.2)
    seen = pixels_of(whole, 3 * POINTS.T).mT
    cropped = on_other_rows(on_columns(whole, range(4, 38)), 21, 2)
    np.testing.assert_allclose(pixels_of(cropped, 3 * POINTS.T).mT, seen - (4, 8))
    binned = pixels_of(bin_geometry(whole, 2, in_3d=True), 3 * POINTS.T).mT
    np.testing.assert_allclose(binned, (seen - 0.5) / 2)


def test_a_helix_has_slices_over_its_whole_travel():
    helix = rising(ScanGeometry(-np.arange(0, 1081, 10), 20, 16), 8)
    assert rise_of(replace(helix, angles_deg=helix.angles_deg % 360)) == pytest.approx(8)
    assert np.diff(pixels_of(helix, np.zeros((3, 1)))[::36, 1, 0]) == pytest.approx([8] * 3)
    assert slice_count(helix) == 16 + 24 and fully_seen(helix) == (3, 36)
