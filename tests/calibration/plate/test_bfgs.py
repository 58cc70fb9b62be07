import numpy as np
import pytest

from tomocal.calibration.plate.bfgs import Bfgs


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_directions_that_are_far_flatter_than_expected(seed):
    generator = np.random.default_rng(seed)
    turn = np.linalg.qr(generator.normal(size=(30, 30)))[0]
    bend = turn * np.r_[0.02, 0.05, generator.uniform(0.7, 1.4, 28)] @ turn.T
    lowest, place, descent = generator.normal(size=30), np.zeros(30), Bfgs(0.6 * np.eye(30))
    for _ in range(40):
        place = place + descent.step(bend @ (place - lowest))
    np.testing.assert_allclose(place + descent.made_safe(), lowest, atol=0.02)


@pytest.mark.parametrize("steep", [50.0, np.nan])
def test_a_bold_step_that_makes_things_worse_is_taken_back(steep):
    descent = Bfgs(np.eye(1))
    first, bold = descent.step(np.array([-1.0])), descent.step(np.array([-0.9]))
    assert bold > 3 * first
    np.testing.assert_allclose(bold + descent.step(np.array([steep])), 0.9)


def test_a_direction_far_steeper_than_expected_stays_learnt_when_the_misfit_changes():
    bend, place, descent = np.diag([6.0, 1.0, 0.5]), np.ones(3), Bfgs(0.6 * np.eye(3))
    for turn in range(6):
        lowest = np.array([0.0, 0.0, 30.0 * min(turn, 2)])
        for step in range(4):
            place = place + descent.step(bend @ (place - lowest), afresh=not step)
    np.testing.assert_allclose(place + descent.made_safe(), lowest, atol=0.01)


def test_it_stays_in_a_narrow_valley_that_is_far_steeper_than_expected_in_all_directions():
    """Views that are moved too far match nothing, and so feel no pull back."""
    generator = np.random.default_rng(0)
    bends, place = generator.uniform(8, 16, 40), generator.uniform(-0.5, 0.5, 40)
    descent = Bfgs(np.eye(40), lambda step: np.abs(step).max() / 0.4)
    for step in range(16):
        place = place + descent.step(bends * place * np.exp(-(place**2)), afresh=not step % 4)
    assert np.abs(place + descent.made_safe()).max() < 0.01
