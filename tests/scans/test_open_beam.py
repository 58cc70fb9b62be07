"""Scans without a flat field, and margins that are not empty."""

import numpy as np
import pytest
import spoilt_scans

from tomocal.scans import scan_from_arrays
from tomocal.scans.preparation.open_beam import unlit_pixels

DEGREES = np.arange(60) * 6.0
DOWN, ACROSS = np.mgrid[-31.5:32, -31.5:32]
RADII = np.hypot(DOWN, ACROSS)


def ball(radius, away):
    across = ACROSS - away * np.cos(np.deg2rad(DEGREES))[:, None, None]
    return np.sqrt((1 - (across**2 + DOWN**2) / radius**2).clip(0))


def counted(expected):
    return np.random.default_rng(0).poisson(expected).astype("u2")


def opened(counts, **settings):
    return scan_from_arrays(counts, DEGREES, **{"signal": "counts", "axis": "vertical"} | settings)


def test_an_uneven_beam_is_evened_out_from_the_air():
    true, beam = ball(14, 8), np.exp(-((ACROSS - 6) ** 2 + DOWN**2) / 4000)
    counts = counted(20_000 * beam * np.exp(-true))
    assert np.abs((opened(counts).read()[0] - true).mean(0)).max() < 0.02
    assert np.abs((opened(counts, background="constant").read()[0] - true).mean(0)).max() > 0.2


def test_a_round_object_that_fills_the_view_is_no_uneven_beam():
    true = np.sqrt(1 - (ACROSS / 45) ** 2) + 0.3 * ball(6, 12)
    assert not any("Profile" in note for note in opened(counted(20_000 * np.exp(-true))).notes)


def test_dark_corners_are_masked_and_give_the_dark_level():
    true = ball(14, 8)
    scan = opened(counted(300 + 8000 * (RADII < 33) * np.exp(-true)))
    values, valid = scan.read()
    assert not valid[:, RADII > 33].any()
    assert valid[:, RADII < 29].mean() > 0.99
    assert scan.dark_level == pytest.approx(300, rel=0.05)
    assert np.abs((values - true).mean(0)).max() < 0.04


@pytest.mark.parametrize(
    "glow",
    [ball(30, 0) + 0.3 * ball(6, 12), (np.abs(ACROSS) < 24) + ball(6, 12)],
    ids=["ball", "rod"],
)
def test_vacuum_around_a_glowing_object_is_no_dark_corner(glow):
    assert unlit_pixels(counted(100 + 5000 * glow).astype("f4")) is None


@pytest.mark.parametrize("seed", [5, 37])
def test_a_porous_surround_is_kept_but_a_weaker_beam_is_subtracted(real_data, seed):
    case = spoilt_scans.make_case(seed, real_data, ("surround",), "sinogram")
    scan = scan_from_arrays(**case.spoilt)
    assert scan.read()[0][..., :4].mean() > 0.1
    assert any("wider than the detector" in warning for warning in scan.warnings)
    bare = spoilt_scans.make_case(seed, real_data, (), "sinogram").clean
    dimmed = scan_from_arrays(**bare | {"flat": 1.2 * bare["flat"]})
    assert abs(dimmed.read()[0][..., :4].mean()) < 0.01
