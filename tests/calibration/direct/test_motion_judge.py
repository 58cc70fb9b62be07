import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from tomocal.calibration.direct.motion.judge import HeldOut, decided, goes_round

SHAPE = 8, 40, 40


def held_out(seed, fine, smooth, weights=None):
    rng = np.random.default_rng(seed)
    haze = gaussian_filter(rng.normal(size=SHAPE), (0, 6, 6))
    residual = torch.tensor(fine * rng.normal(size=SHAPE) + smooth * haze / haze.std())
    weights = torch.ones_like(residual) if weights is None else weights
    return HeldOut.of(residual + 1e3 * (weights == 0), weights, np.zeros((8, 0)))


@pytest.mark.parametrize("seed", range(3))
def test_a_field_that_trades_detail_for_haze_is_no_motion(seed):
    rigid = held_out(seed, 1, 1)
    assert decided(held_out(seed, 0.8, 1), rigid, 1).kept
    blurring = decided(held_out(seed, 1.1, 0), rigid, 1)
    assert not blurring.kept and "fine detail" in blurring.reason


def test_unmeasured_pixels_are_no_detail():
    weights = torch.ones(SHAPE, dtype=torch.float64)
    weights[:, :, 10:20] = 0
    found = held_out(0, 1, 0, weights)
    # A pixel is one of the 25 in its own mean.
    assert found.errors.mean() == pytest.approx(1, abs=0.04)
    assert found.detail.mean() == pytest.approx(24 / 25, abs=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_only_a_pair_of_courses_that_turns_with_the_views_goes_round(seed):
    rng, angles = np.random.default_rng(seed), np.arange(60) * 6.0

    def mixed(*courses):
        centred = np.transpose(courses) - np.mean(courses, 1)
        return centred @ rng.normal(size=(len(courses),) * 2)

    turned, creep = np.deg2rad(angles), np.exp(-angles / 200)
    assert goes_round(mixed(np.cos(turned), np.sin(turned)), angles)
    assert goes_round(mixed(np.cos(2 * turned), np.sin(2 * turned), creep), angles)
    assert not goes_round(mixed(np.sin(turned)), angles)
    assert not goes_round(mixed(creep, np.cos(4.3 * turned)), angles)
