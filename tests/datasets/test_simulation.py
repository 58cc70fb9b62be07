import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toy_data import blobs

from tomocal.datasets.simulation import Noise, project
from tomocal.datasets.transforms import mask_to_disc, resize
from tomocal.errors import InputError
from tomocal.geometry import half_turn_scan

NOMINAL, GRID = half_turn_scan()
samples = st.integers(0, 10_000)


@given(st.floats(0, 70), samples)
def test_measurement_noise_hits_its_snr_exactly(snr, sample):
    clean = torch.from_numpy(blobs((12, 20))).double()
    noise = Noise(snr).measure(clean, sample) - clean
    assert 20 * torch.log10(clean.norm() / noise.norm()) == pytest.approx(snr, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "scale_deg"), [("multiplicative", 90.0), ("additive", 180 / np.sqrt(3))]
)
def test_mean_angle_error_matches_the_half_normal_mean(model, scale_deg):
    noise = Noise(angle_snr=35, angle_model=model, sort_angles=False)
    errors = [noise.miscalibrate(NOMINAL, n).angles_deg - NOMINAL.angles_deg for n in range(100)]
    expected = scale_deg * 10 ** (-35 / 20) * np.sqrt(2 / np.pi)
    assert np.abs(errors).mean() == pytest.approx(expected, rel=0.03)


@given(samples)
def test_sorted_angles_are_the_unsorted_ones_in_order(sample):
    tidy, raw = (
        Noise(angle_snr=25, sort_angles=sort).miscalibrate(NOMINAL, sample).angles_deg
        for sort in (True, False)
    )
    assert np.array_equal(tidy, np.sort(raw))
    assert not np.array_equal(tidy, raw)


@given(st.floats(20, 60), samples)
def test_detector_ends_move_by_the_snr_and_the_rest_stay_even(snr, sample):
    offsets = Noise(detector_snr=snr).miscalibrate(NOMINAL, sample).column_offsets_px
    assert np.hypot(*offsets[[0, -1]]) / 182 == pytest.approx(10 ** (-snr / 20))
    assert np.diff(offsets, 2) == pytest.approx(0, abs=1e-9)


def test_errors_depend_on_sample_and_seed_but_not_on_each_other():
    alone = Noise(angle_snr=30)
    together = Noise(angle_snr=30, detector_snr=30, centre_px=3, shift_sd_px=2)
    true = together.miscalibrate(NOMINAL, 4)
    assert np.array_equal(true.angles_deg, alone.miscalibrate(NOMINAL, 4).angles_deg)
    assert true not in (together.miscalibrate(NOMINAL, 5), together.miscalibrate(NOMINAL, 4, 1))
    assert abs(true.centre_px - NOMINAL.centre_px) == 3
    assert true.shift_u_px.std() == pytest.approx(2, rel=0.25)
    assert together.unknowns == ("centre", "angles", "shifts", "detector")
    assert Noise().miscalibrate(NOMINAL, 4) == NOMINAL


def test_a_disc_on_a_finer_grid_projects_to_its_chords():
    geometry, grid = half_turn_scan(32, 4)
    scan = project(mask_to_disc(torch.ones(96, 96)), geometry, grid).numpy()
    offsets = geometry.detector_coordinates()
    inside = np.abs(offsets) < 14
    assert scan[inside] == pytest.approx(2 * np.sqrt(15.83**2 - offsets[inside] ** 2), rel=0.01)


@pytest.mark.parametrize("axis", range(3))
def test_resizing_a_volume_keeps_each_axis(axis):
    def ramp(shape):
        return torch.from_numpy((np.indices(shape)[axis] + 0.5) / shape[axis]).float()

    inner = (slice(1, -1),) * 3
    assert torch.allclose(resize(ramp((16, 24, 32)), (8, 8, 8))[inner], ramp((8, 8, 8))[inner])


@pytest.mark.parametrize(
    "wrong",
    [{"angle_snr": "high"}, {"angle_model": "x"}, {"shift_sd_px": -1}, {"sort_angles": "no"}],
)
def test_wrong_settings_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Noise(**wrong)
