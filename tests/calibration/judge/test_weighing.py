"""What is reported of a fit, on problems without an image."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomocal
from tomocal.calibration.judge.gain import Gain
from tomocal.calibration.judge.replicates import ViewErrors
from tomocal.calibration.judge.verdict import Doubt, judged
from tomocal.calibration.judge.weighing import Trial, weigh_shared, weigh_views
from tomocal.calibration.result import Calibration, Decision, Uncertainty
from tomocal.geometry import ScanGeometry
from tomocal.model.registry import BLOCKS

VIEWS = 120
ANGLES, DRIFT = BLOCKS["angles"], np.linspace(-1, 1, VIEWS)


def trial(true, error, seed=0, gain=0.0, **changes):
    """Each view is measured with that `error`, and the prior's width is 2."""
    fitted, ones = true + np.random.default_rng([seed, 1]).normal(0, error, VIEWS), np.ones(VIEWS)
    errors = ViewErrors(ones[None] / VIEWS**0.5, ones, error**2 * ones, ones)
    made = Trial(
        fitted - fitted.mean(), errors, (1, 1), 1.0, 4.0, 0.01, lambda _: Gain(gain, 0.005)
    )
    return replace(made, **changes)


def jitter(seed, size):
    values = np.random.default_rng(seed).normal(0, size, VIEWS)
    return values - values.mean()


def test_error_bars_cover_95_in_100():
    covered = []
    for seed in range(20):
        found = weigh_views(ANGLES, trial(true := jitter(seed, 0.5), 0.2, seed))
        covered.append(np.abs(found.values - true) < 1.96 * found.variances**0.5)
    assert 0.93 < np.mean(covered) < 0.97


@given(st.integers(0, 999))
def test_noise_is_withheld_and_stays_in_the_error_bar(seed):
    found = weigh_views(ANGLES, trial(0, 0.2, seed))
    assert not found.values.any() and found.variances.min() > 0.2**2


def test_what_locked_on_to_the_images_own_noise_is_withheld():
    found = weigh_views(ANGLES, trial(jitter(0, 1), 0.1, reality=(0.0, 0.1)))
    assert not found.values.any() and found.variances.min() == 4


@pytest.mark.parametrize(("most_real", "kept"), [(0.6, True), (0.3, False)])
def test_little_real_detail_is_forgiven_only_while_the_test_is_in_doubt(most_real, kept):
    found = weigh_views(ANGLES, trial(jitter(0, 2), 0.55, gain=0.5, reality=(0.1, most_real)))
    assert found.values.any() == kept


@pytest.mark.parametrize(("gain", "kept"), [(0.5, True), (0.1, False)])
def test_rough_corrections_must_gain_more_than_a_fault_could(gain, kept):
    assert weigh_views(ANGLES, trial(jitter(0, 1.5), 0.5, gain=gain)).values.any() == kept


@pytest.mark.parametrize(
    ("name", "shake", "changes", "kept"),
    [
        ("shifts_across", 0, {"gain": 0.3}, True),
        ("shifts_across", 0, {"gain": 0.1}, False),
        ("shifts_across", 0, {"fails_to_close": True}, True),
        ("shifts_across", 0.5, {"gain": 0.2}, True),
        ("shifts_across", 0.5, {"gain": 0.1}, False),
        ("shifts_along", 0.5, {"gain": 0.03}, True),
    ],
)
def test_a_drift_needs_the_more_proof_the_better_a_fault_imitates_it(name, shake, changes, kept):
    found = weigh_views(
        BLOCKS[name], trial(3 * DRIFT * (0.3 if shake else 1) + jitter(0, shake), 0.02, **changes)
    )
    assert (found.values @ DRIFT / (DRIFT @ DRIFT) > 0.6) == kept


@pytest.mark.parametrize(("gain", "kept"), [(0.5, True), (0.32, False)])
def test_corrections_of_under_two_error_bars_need_an_overwhelming_gain(gain, kept):
    assert weigh_views(ANGLES, trial(jitter(0, 0.8), 0.55, gain=gain)).values.any() == kept


def test_an_interior_scan_keeps_a_drift_of_its_angles_in_the_error_bar():
    interior = trial(DRIFT + jitter(0, 0.3), 0.02, gain=0.5, interior=True)
    angles, shifts = (weigh_views(BLOCKS[name], interior) for name in ("angles", "shifts_across"))
    withheld = (interior.fitted - angles.values).std()
    assert DRIFT.std() / 2 < withheld <= 1.01 * angles.variances.mean() ** 0.5 and angles.drift
    assert shifts.values == pytest.approx(interior.fitted, abs=0.05)


def test_corrections_are_set_beside_the_error_bar_that_is_reported():
    found = weigh_views(ANGLES, trial(jitter(0, 0.9), 0.3, gain=0.32, reality=(0.5, 0.6)))
    assert 2 < found.values.std() / found.variances.mean() ** 0.5 < 2.5


def test_a_group_whose_members_imitate_each_other_is_judged_as_a_whole():
    blocks, links = [BLOCKS["detector_2"], BLOCKS["detector_4"]], np.array([[1, -0.99], [-0.99, 1]])
    for values, kept in (([1.0, 1.0], True), ([2.5, -2.5], False)):
        assert weigh_shared(blocks, np.array(values), np.ones(2), links, [])[2][0].kept == kept


def test_a_shared_block_that_stays_nominal_is_made_up_for_as_least_squares_would():
    generator, blocks = np.random.default_rng(0), [BLOCKS["centre"], BLOCKS["distance"]]
    patterns = generator.normal(size=(50, 2)) @ [[1, 0.9], [0, 0.3]]
    readings = patterns @ [5, 0.2] + generator.normal(size=50)
    links = np.linalg.inv(patterns.T @ patterns)
    values, variances, decisions = weigh_shared(
        blocks, links @ patterns.T @ readings, links.diagonal(), links, []
    )
    assert [one.kept for one in decisions] == [True, False]
    assert values == pytest.approx([np.linalg.lstsq(patterns[:, :1], readings)[0][0], 0])
    assert (variances > links.diagonal()).all()


def test_the_centre_goes_with_the_shifts():
    one = np.ones(1)
    assert weigh_shared([BLOCKS["centre"]], one, one, one[None], ["shifts_across"])[0] == 1


def test_the_standard_error_is_the_spread_of_the_gain_between_equal_predictions():
    noise, offset = np.random.default_rng(0).normal(size=(400, 1000)), 0.1 * (-1) ** np.arange(1000)
    gains = [Gain.of(errors + offset, errors - offset) for errors in noise]
    assert np.std([one.share / one.error for one in gains]) == pytest.approx(1, abs=0.1)
    assert Gain.of(noise[0], noise[0] + 5 * offset).is_clear


def test_the_verdict_follows_from_the_decisions_and_the_doubts():
    geometry = ScanGeometry([0, 90], 4)
    found = Calibration.without_image(geometry, geometry, Uncertainty.filled(geometry, 0), None)
    kept, slight = [Decision("centre", True, "")], Doubt("deformation", "slight", slight=True)
    assert judged(found).verdict == "unchanged"
    warned = judged(found, kept, [slight])
    assert (warned.verdict, warned.cause, warned.leftover) == ("improved", None, "deformation")
    failed = judged(warned, doubts=[Doubt("unexplained", "grave")])
    assert (failed.verdict, failed.warnings) == ("unreliable", ("grave", "slight"))


def test_the_solver_and_the_judge_name_no_unknown():
    root = Path(tomocal.__file__).parent / "calibration"
    paths = [
        *root.glob("judge/*.py"),
        *root.glob("direct/solve/*.py"),
        *root.glob("direct/evidence/*.py"),
    ]
    asked_by = {name for block in BLOCKS.values() for name in getattr(block, "asked_by", ())}
    fields = set(vars(ScanGeometry([0], 1))) - {"columns", "rows", "pixel_size", "angles_deg"}
    assert len(paths) > 15
    for path in paths:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        strings = {node.value for node in nodes if isinstance(node, ast.Constant)}
        attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not strings & {*BLOCKS, *asked_by, *fields}, path
        assert not attributes & fields, path
        assert not re.search(r"model\.(blocks\.|registry)", path.read_text()), path
