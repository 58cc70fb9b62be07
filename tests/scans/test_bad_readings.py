"""Zingers, hot pixels and saturation, and edges that are no background."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scan_phantoms import DARK, OPEN_BEAM, counts, half_turn, mentions, noisy, project, values_of
from scipy.ndimage import gaussian_filter1d

from tomocal.scans import scan_from_arrays

GEOMETRY = half_turn(90, 128)
SINOGRAM, DEGREES = noisy(project(GEOMETRY)), GEOMETRY.angles_deg


def masked(scan):
    return ~scan.read()[1][:, 0]


@given(st.integers(0, 999))
def test_zingers_are_masked_filled_and_counted(seed):
    generator = np.random.default_rng(seed)
    hit = np.zeros(SINOGRAM.shape, bool)
    hit[
        generator.choice(np.arange(0, 90, 3), 20, replace=False), generator.integers(0, 128, 20)
    ] = 1
    measured = np.where(hit, 60_000, counts(SINOGRAM))
    scan = scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK)
    np.testing.assert_array_equal(masked(scan), hit)
    assert mentions(scan.warnings, "Masked 20 zingers")
    assert np.abs(values_of(scan) - SINOGRAM).max() < 0.2
    np.testing.assert_array_equal(scan.read(views=slice(5, 50, 7))[0], scan.read()[0][5:50:7])
    assert not masked(scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK, zingers=False)).any()


def test_zingers_in_the_same_place_of_two_views_do_not_shield_each_other():
    sinogram = SINOGRAM.copy()
    sinogram[[40, 41], 60] = -3
    assert np.argwhere(masked(scan_from_arrays(sinogram, DEGREES))).tolist() == [[40, 60], [41, 60]]


@pytest.mark.parametrize("order", [np.arange(90), np.arange(90) * 37 % 90], ids=["even", "golden"])
def test_a_thin_wire_is_no_zinger(order):
    wire = 63.5 + 40 * np.cos(np.deg2rad(DEGREES))[:, None]
    sinogram = SINOGRAM + 2 * np.maximum(0, 1 - np.abs(np.arange(128) - wire))
    assert not masked(scan_from_arrays(sinogram[order], DEGREES[order])).any()


def test_a_flickering_hot_pixel_is_masked_in_every_view():
    measured = counts(SINOGRAM)
    measured[np.random.default_rng(0).random(90) < 0.3, 70] = 50_000
    scan = scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK)
    assert np.flatnonzero(masked(scan).all(0)).tolist() == [70]


@pytest.mark.parametrize("ceiling", [255, 4095, 65520])
def test_saturated_pixels_are_masked_and_keep_their_bound(ceiling):
    measured = np.minimum(np.round(1.2 * ceiling * np.exp(-SINOGRAM)), ceiling).astype("u2")
    scan = scan_from_arrays(measured, DEGREES, signal="counts")
    np.testing.assert_array_equal(masked(scan), measured == ceiling)
    assert np.abs(values_of(scan)[measured == ceiling]).max() < 1e-3
    assert mentions(scan.warnings, "saturated measurements")
    assert not masked(scan_from_arrays(measured, DEGREES, signal="counts", saturation=False)).any()


@pytest.mark.parametrize("level", [0.3, 1.0])
def test_the_inside_of_a_smooth_object_is_no_background(level):
    across, turn = np.linspace(-1, 1, 128), np.deg2rad(DEGREES)[:, None]
    sinogram = noisy(level + 0.3 * (1 + across * np.cos(2 * turn)) + 0.2 * np.sin(turn), 0.03)
    scan = scan_from_arrays(sinogram, DEGREES)
    np.testing.assert_array_equal(values_of(scan), sinogram)
    assert scan.used.all()


@given(st.integers(0, 999))
def test_a_dead_column_makes_no_view_blank(seed):
    measured = counts(0.5 * SINOGRAM)
    measured[:, [70, 90]] = DARK + np.random.default_rng(seed).integers(-3, 4, (90, 2))
    scan = scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK)
    assert scan.used.all()
    assert np.flatnonzero(masked(scan).all(0)).tolist() == [70, 90]


@pytest.mark.parametrize("columns", [[61], [61, 62], [126, 127], [0]], ids=str)
def test_a_stripe_is_found_beside_a_dead_column_and_at_the_end(columns):
    sinogram = SINOGRAM.copy()
    sinogram[:, columns] += 0.3
    sinogram[:, 60] = np.nan
    found = values_of(scan_from_arrays(sinogram, DEGREES, background="none"))
    assert np.abs((found - SINOGRAM).mean(0)).max() < 0.03


def test_two_hot_pixels_side_by_side_are_masked():
    sinogram = SINOGRAM.copy()
    sinogram[:, [70, 71]] += np.random.default_rng(0).lognormal(0, 0.2, (90, 2)) * [3, 5]
    assert np.flatnonzero(masked(scan_from_arrays(sinogram, DEGREES)).all(0)).tolist() == [70, 71]


@pytest.mark.parametrize("jitter", [0.1, 0.4, 1.5])
def test_the_shaking_wall_of_a_tube_is_no_hot_pixel(jitter):
    fine = (np.arange(128 * 5) - 2) / 5 - 63.5 - np.random.default_rng(0).normal(0, jitter, (90, 1))
    outer, inner = (np.sqrt((radius**2 - fine**2).clip(0)) for radius in (55, 50))
    wall = (outer - inner).reshape(90, 128, 5).mean(-1) / 20
    assert not masked(scan_from_arrays(SINOGRAM + wall, DEGREES)).any()


@pytest.mark.parametrize("thickness", [2, 3, 4, 6])
def test_the_fringed_wall_of_a_steady_tube_is_no_dead_pixel(thickness):
    fine, radii = (np.arange(128 * 5) - 2) / 5 - 63.3, np.linspace(52, 58, 11)[:, None]
    outer, inner = (np.sqrt((one**2 - fine**2).clip(0)) for one in (radii, radii - thickness))
    walls = gaussian_filter1d(outer - inner, 2.5).reshape(-1, 128, 5).mean(-1) / 80
    for wall in walls - 2 * np.pad(np.diff(walls, 2), ((0, 0), (1, 1))):
        assert not masked(scan_from_arrays(SINOGRAM + wall, DEGREES)).any()


@given(st.floats(0.08, 0.4), st.sampled_from([-1, 1]))
def test_a_beam_that_drifts_sideways_is_background_and_no_cut_off_object(rise, side):
    slope = side * rise * np.linspace(0, 1, 90)[:, None] * np.linspace(-1, 1, 128)
    scan = scan_from_arrays(counts(SINOGRAM + slope + 0.1), DEGREES, OPEN_BEAM, DARK)
    assert np.sqrt(np.mean((values_of(scan) - SINOGRAM) ** 2)) < 0.005
    assert not mentions(scan.warnings, "wider")


@pytest.mark.parametrize("columns", [slice(55, None), slice(40, 90), slice(None, 80)], ids=str)
def test_a_cut_off_object_is_no_sloping_beam(columns):
    scan = scan_from_arrays(SINOGRAM[:, columns], DEGREES, stripes=False)
    assert np.abs(values_of(scan) - SINOGRAM[:, columns]).max() < 0.01
    assert mentions(scan.warnings, "wider")


def test_a_post_that_passes_is_no_cut_off_object():
    sinogram = SINOGRAM.copy()
    for view in range(40, 50):
        sinogram[view, : 6 * (view - 39)] += 4
    assert not mentions(scan_from_arrays(sinogram, DEGREES).warnings, "wider")
