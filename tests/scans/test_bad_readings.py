"""Zingers, hot pixels and saturation, and edges that are no background."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scan_phantoms import DARK, OPEN_BEAM, counts, half_turn, mentions, noisy, project, values_of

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
