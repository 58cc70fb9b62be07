"""Shrinkage, against cases whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomocal.calibration.judge.closure import fails_to_close
from tomocal.calibration.judge.shrinkage import modes, shrink

VIEWS = 120
PINNED = np.ones((1, VIEWS)) / VIEWS**0.5
WHOLE = np.ones(VIEWS)


def white(seed, size=1.0):
    values = np.random.default_rng(seed).normal(0, size, VIEWS)
    return values - values.mean()


@given(st.integers(0, 999))
def test_noise_alone_is_not_taken_for_a_correction(seed):
    for shrunk in shrink(white(seed), WHOLE, WHOLE, PINNED):
        assert shrunk.chance_of_none > 0.01
        assert shrunk.values.std() < 0.35


@given(st.integers(0, 999), st.sampled_from([1.0, 2.0, 5.0]))
def test_jitter_gets_wieners_gain_and_variance(seed, size):
    truth = white(seed, size)
    measured = truth + white(seed + 1000)
    shrunk = shrink(measured, WHOLE, WHOLE, PINNED)[1]
    wiener = 1 - 1 / measured.var()
    assert shrunk.values.std() / measured.std() == pytest.approx(wiener, abs=0.08)
    assert shrunk.variance == pytest.approx(np.var(shrunk.values - truth), rel=0.5)


def test_a_mode_that_does_not_replicate_is_shrunk_alone():
    truth, wave = white(0), 3 * np.cos(np.pi * 4 * (np.arange(VIEWS) + 0.5) / VIEWS)
    errors = np.where(np.arange(VIEWS) == 4, modes(wave)[4] ** 2, 1e-4)
    shrunk = shrink(truth + wave, WHOLE, errors, PINNED)[0]
    assert np.std(shrunk.values - truth) < 0.2


@given(st.integers(0, 1000))
def test_only_a_jump_between_the_ends_of_a_full_turn_is_a_failure_to_close(seed):
    turn, ramp, jitter = np.arange(VIEWS) * 3.0, np.linspace(-1, 1, VIEWS), white(seed, 0.05)
    assert fails_to_close(ramp + jitter, turn)
    assert not fails_to_close(ramp + jitter, turn / 2)
    assert not fails_to_close(np.sin(np.deg2rad(3 * turn + seed)) + jitter, turn)
    assert not fails_to_close(jitter + 5 * (turn == 0), turn)


def test_modes_that_the_prior_held_back_are_restored_only_on_request():
    fitted = np.linspace(-1, 1, VIEWS)
    for restores in (False, True):
        found = shrink(fitted, WHOLE / 2, WHOLE / 1e4, PINNED, restores=restores)[0]
        assert np.ptp(found.values) == pytest.approx(4 if restores else 2, rel=0.02)


def test_a_drift_is_offered_beside_the_jitter():
    drift = np.linspace(-2, 2, VIEWS)
    drifting, steady = shrink(drift + white(0, 0.1), WHOLE, WHOLE / 100, PINNED)
    assert np.std(drifting.values - drift) < 0.1
    assert steady.values.std() < 0.1 and steady.variance > 0.5 * drift.var()


def test_one_view_far_off_keeps_its_whole_correction():
    measured = white(0, 0.1) + 20 * (np.arange(VIEWS) == 7)
    shrunk = shrink(measured - measured.mean(), WHOLE, WHOLE / 100, PINNED)[1]
    assert np.flatnonzero(shrunk.lone).tolist() == [7]
    assert shrunk.values[7] - np.median(shrunk.values) == pytest.approx(20, abs=0.3)


def test_a_leap_that_was_not_confirmed_is_dropped():
    measured = white(0, 0.1) + 20 * np.isin(np.arange(VIEWS), [7, 50])
    confirmed = np.arange(VIEWS) == 50
    shrunk = shrink(measured - measured.mean(), WHOLE, WHOLE / 100, PINNED, confirmed)[1]
    assert np.flatnonzero(np.abs(shrunk.values - np.median(shrunk.values)) > 1).tolist() == [50]


@given(st.integers(0, 999), st.floats(1, 3))
def test_the_size_is_that_of_the_errors_and_not_of_their_measurement(seed, size):
    true = white(seed, size)
    shrunk = shrink(true + white(seed + 1000), WHOLE, WHOLE, PINNED)[1]
    assert shrunk.size == pytest.approx(true.std(), abs=0.5)


def test_a_few_neighbours_that_slip_together_are_no_widespread_error():
    measured = white(0, 0.5)
    measured[60:66] += [1, 2, 3, 4, 5, 6]
    assert measured.std() > 0.95
    assert shrink(measured - measured.mean(), WHOLE, WHOLE / 100, PINNED)[0].size < 0.7
