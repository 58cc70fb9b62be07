"""First guesses, on scans that leave the detector."""

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import beyond_translation, noisy

from tomocal.calibration.direct import Measurements
from tomocal.calibration.direct.start.guesses import starting_tables
from tomocal.calibration.direct.start.mirror import contradicts, opposites_apart
from tomocal.geometry import ScanGeometry
from tomocal.model.model import Model


def measured(geometry, radius):
    values = torch.from_numpy(noisy(closed_forms.project(geometry, radius), 0.001))[None, :, None]
    return Measurements(values, torch.ones_like(values))


def starts(true, radius):
    model = Model(ScanGeometry(true.angles_deg, true.columns, 1)).only(["centre", "shifts_across"])
    tables = starting_tables(measured(true, radius), model)
    return [model.geometry(table) for table in tables]


@pytest.mark.parametrize("step", [3, 4])
def test_detail_that_flows_past_is_not_taken_for_shifts(step):
    true = ScanGeometry(np.arange(0, 360, step), 64, centre_px=35.2)
    still = [start for start in starts(true, 70) if not start.shift_u_px.any()]
    assert still[0].centre_px == pytest.approx(35.2, abs=0.3)


def test_jerks_of_a_cut_off_object_are_followed():
    shifts = np.random.default_rng(0).normal(0, 4, 180)
    true = ScanGeometry(np.arange(180.0), 96, shift_u_px=shifts)
    assert np.diff(beyond_translation(starts(true, 60)[0], true)).std() < 1


@pytest.mark.parametrize("seed", range(5))
def test_a_profile_that_changes_slowly_is_not_matched_far_off(seed):
    """Half a turn apart, the profiles of this long object have nothing in common."""
    generator, rows = np.random.default_rng(seed), np.arange(48.0)
    shifts, turns = generator.normal(0, 2, 120), np.linspace(0, np.pi, 120)[:, None]
    waves, phases = generator.uniform([[0.3], [0]], [[1.2], [2 * np.pi]], (2, 2, 12)).swapaxes(0, 1)
    one, other = np.cos((rows - shifts[:, None])[..., None, None] * waves + phases).sum(-1).T
    profiles = 20 + np.cos(turns) * one.T + np.sin(turns) * other.T
    values = torch.from_numpy(profiles[..., None] * np.exp(-(((rows - 23.5) / 6) ** 2)))[None]
    model = Model(ScanGeometry(np.arange(120) * 3.0, 48, 48)).only(["shifts_along"])
    table = starting_tables(Measurements(values, torch.ones_like(values)), model)[0]
    assert np.ptp(np.diff(model.geometry(table).shift_v_px - shifts)) < 2


def test_opposite_views_mirror_each_other_only_in_a_true_full_turn():
    labels = ScanGeometry(np.arange(90) * 4.0, 64, 1, centre_px=12.3)
    ratios = [
        opposites_apart(measured(ScanGeometry(angles, 64, centre_px=12.3), 50), labels)
        for angles in (labels.angles_deg, labels.angles_deg / 2)
    ]
    assert ratios[0] < 0.02 and ratios[1] > 0.5


@pytest.mark.parametrize(("centre", "contradicted"), [(30, False), (21, True)])
def test_opposite_views_check_the_axis_even_if_the_fit_left_them_out(centre, contradicted):
    angles = np.arange(60) * 3.0
    data = measured(ScanGeometry(angles, 96, centre_px=30), 50)
    data.weights[:, :5] = 0
    assert contradicts(data, ScanGeometry(angles, 96, 1, centre_px=centre)) == contradicted
