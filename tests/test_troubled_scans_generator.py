from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage
from troubled_scans import CAUSES, KINDS, kinds_of, make_case, run_case, score
from troubled_scans.kinds import compatible

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators import NativeOperator


def case_of(kind, data, lap=0):
    return make_case(2 * (KINDS.index(kind) + lap * len(KINDS)), data)


def true_geometry(case):
    truth, shape = case.truth, case.projections.shape
    centre = truth.axis_px.mean()
    return ScanGeometry(
        truth.angles_deg,
        shape[-1],
        shape[1] if len(shape) == 3 else None,
        centre_px=centre,
        shift_u_px=truth.axis_px - centre,
        shift_v_px=truth.shift_v_px,
    )


def result_for(case, sd=0.01, used=None, verdict="improved", cause=None, **errors):
    """The truth with `errors` added to the geometry's fields."""
    geometry = true_geometry(case)
    changed = {name: getattr(geometry, name) + error for name, error in errors.items()}
    per_view = np.full(geometry.views, sd)
    return SimpleNamespace(
        geometry=replace(geometry, **changed),
        uncertainty=SimpleNamespace(
            angle_sd_deg=per_view,
            shift_u_sd_px=per_view,
            shift_v_sd_px=per_view,
            centre_sd_px=sd,
            axis_tilt_sd_deg=sd,
        ),
        used=~case.truth.spoilt if used is None else used,
        verdict=verdict,
        cause=cause,
    )


def integrals_of(case):
    frames = case.projections.astype(float)
    if "flat" in case.keywords:
        flat, dark = case.keywords["flat"].mean(0), case.keywords["dark"].mean(0)
        return -np.log((frames - dark) / (flat - dark))
    return frames - min(np.median(frames[..., 0]), np.median(frames[..., -1]))


def test_a_seed_always_gives_the_same_case(real_data):
    first, other, again = (make_case(seed, real_data) for seed in (7, 9, 7))
    assert first.name == again.name != other.name
    np.testing.assert_array_equal(first.projections, again.projections)
    np.testing.assert_array_equal(first.truth.angles_deg, again.truth.angles_deg)


@pytest.mark.parametrize("first", [0, 17, 1001])
def test_any_48_seeds_have_every_kind_alone(first):
    drawn = [kinds_of(seed) for seed in range(first, first + 48)]
    assert {kinds[0] for kinds in drawn if len(kinds) == 1} == set(KINDS)


def test_mixtures_are_compatible_and_few_cases_may_be_declined():
    drawn = [kinds_of(seed) for seed in range(480)]
    assert all(compatible(kinds) and len(set(kinds)) in (2, 3) for kinds in drawn[1::2])
    assert 0.1 <= np.mean([bool(set(kinds) & set(CAUSES)) for kinds in drawn]) <= 0.15


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_right_and_a_missed_centre_is_wrong(kind, real_data):
    case = case_of(kind, real_data)
    assert np.isfinite(case.projections).all()
    assert case.truth.spoilt.any() == (kind in ("post", "blocked_views", "stray_view"))
    assert score(case, result_for(case)).outcome == "right"
    assert score(case, result_for(case, centre_px=3)).outcome == "wrong"


@pytest.mark.parametrize("seed", [10210, 10221, 13168])
def test_a_lost_fit_does_not_pass_for_jitter(seed, real_data):
    """All bend their exact or doubled angles by over 3°, and roughly too."""
    assert run_case(seed, real_data).outcome in ("right", "declined")


@pytest.mark.parametrize(("seed", "cause"), [(12042, "view_order"), (13042, "angle_range")])
def test_wrong_labels_show_though_a_fit_can_hide_them(seed, cause, real_data):
    """The first object is nearly round, and backgrounds can imitate most of the second."""
    assert run_case(seed, real_data).cause == cause


def test_each_error_is_judged_apart_from_what_no_data_show(real_data):
    case = case_of("tilt_series", real_data)
    zigzag = (-1.0) ** np.arange(len(case.angles))
    moved = 4 * np.sin(np.radians(case.truth.angles_deg + 20))

    def outcome(**changes):
        return score(case, result_for(case, **changes)).outcome

    assert outcome(angles_deg=5, shift_u_px=moved, shift_v_px=2) == "right"
    for name in ("angles_deg", "shift_u_px", "shift_v_px"):
        assert outcome(**{name: 0.5 * zigzag}, sd=1) == "wrong"
        assert outcome(**{name: 0.2 * zigzag}) == "overconfident"
        assert outcome(**{name: 0.2 * zigzag}, sd=0.1) == "right"
    assert outcome(axis_tilt_deg=0.6) == "wrong"
    assert outcome(used=np.arange(len(zigzag)) % 5 > 0) == "wrong"
    assert outcome(used=np.zeros(len(zigzag), bool)) == "wrong"


def test_a_decline_passes_only_where_allowed_and_its_cause_is_checked(real_data):
    def declined(kind, cause):
        case = case_of(kind, real_data)
        found = score(case, result_for(case, verdict="unreliable", cause=cause))
        return found.outcome, found.passed, found.true_cause

    assert declined("order_interlaced", "view_order") == ("declined", True, True)
    assert declined("order_interlaced", "angle_range") == ("declined", True, False)
    assert declined("clean", None) == ("declined", False, False)


@pytest.mark.parametrize("kind", ["clean", "far_axis", "golden_angle", "order_interlaced"])
def test_fbp_with_the_true_geometry_shows_the_specimen(kind, real_data):
    case = case_of(kind, real_data)
    geometry, specimen = true_geometry(case), case.truth.specimen
    size = len(specimen.slices[0]) // 2
    expected = specimen.slices.reshape(-1, size, 2, size, 2).mean((2, 4))
    data = torch.from_numpy(integrals_of(case)).float()

    def mismatch(**changes):
        image = NativeOperator(replace(geometry, **changes), ImageGrid(size)).fbp(data).numpy()
        pair = image.reshape(expected.shape), expected
        return 1 - np.corrcoef([ndimage.gaussian_filter(x, (0, 1, 1)).ravel() for x in pair])[0, 1]

    assert mismatch() < 0.01
    for step in (-0.3, 0.3):
        assert mismatch() < mismatch(centre_px=geometry.centre_px + step)


def test_the_true_shifts_hold_a_tilt_series_still(real_data):
    case = case_of("tilt_series", real_data)
    data, truth = integrals_of(case), case.truth
    rows, columns = np.array([ndimage.center_of_mass(view) for view in data]).T
    assert np.std(rows - truth.shift_v_px) < 0.1 < np.std(rows)
    turn = np.radians(truth.angles_deg)
    _, y, x = ndimage.center_of_mass(truth.specimen.slices)
    middle = (len(truth.specimen.slices[0]) - 1) / 2
    u = truth.specimen.pixel * ((x - middle) * np.cos(turn) + (middle - y) * np.sin(turn))
    assert np.sqrt(np.mean((columns - truth.axis_px - u) ** 2)) < 0.15
