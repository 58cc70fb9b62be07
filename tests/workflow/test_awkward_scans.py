from dataclasses import replace

import closed_forms
import numpy as np
import pytest
from closed_forms import beyond_translation, noisy, relative

import tomocal
from tomocal.geometry import FanBeam, ImageGrid, ScanGeometry

HALF, FULL, LIMITED = np.arange(60) * 3.0, np.arange(90) * 4.0, np.linspace(-70, 70, 57)
MOVES = np.random.default_rng(2).normal(size=(3, 90))


def scan(geometry, radius=22):
    return noisy(closed_forms.project(geometry, radius))


def centre_only(true, radius=22, labels=None, **settings):
    labels = true.angles_deg if labels is None else labels
    return tomocal.calibrate(scan(true, radius), labels, estimate=["centre"], **settings)


@pytest.mark.parametrize("angles", [HALF, FULL, LIMITED], ids=["180", "360", "limited"])
def test_any_range(angles):
    result = centre_only(ScanGeometry(angles, 72, centre_px=39.3))
    assert result.verdict == "improved"
    assert result.geometry.centre_px == pytest.approx(39.3, abs=0.1)


@pytest.mark.parametrize(
    ("views", "turns"),
    [
        (np.arange(90)[::-1], 0),
        (np.argsort(np.abs(np.arange(90) - 44.6)), 0),
        (np.arange(90), 46),
        (np.r_[np.arange(90), 10, 10, 50], 0),
        (np.r_[np.arange(90), 0], np.arange(91) == 90),
    ],
    ids=["descending", "dose-symmetric", "unwrapped", "repeated", "closed"],
)
def test_untidy_angles_give_the_tidy_result(views, turns):
    true = ScanGeometry(FULL, 64, centre_px=34.2, shift_u_px=MOVES[0])
    result = tomocal.calibrate(scan(true)[views], FULL[views] + 360 * turns)
    assert np.abs(beyond_translation(result.geometry, true.select_views(views))).max() < 0.1
    np.testing.assert_allclose(result.geometry.angles_deg, FULL[views] + 360 * turns, atol=0.3)
    truth = closed_forms.image(ImageGrid(64), 22)
    assert relative(result.image, truth) < 0.2
    assert result.image[24:40, 24:40].mean() == pytest.approx(truth[24:40, 24:40].mean(), rel=0.02)


@pytest.mark.parametrize("estimate", [["centre"], None])
def test_a_full_turn_labelled_as_half_is_unreliable(estimate):
    result = tomocal.calibrate(
        scan(ScanGeometry(FULL, 64, centre_px=33)), FULL / 2, estimate=estimate
    )
    assert result.verdict == "unreliable"
    assert result.cause == "angle_range"
    assert any("360°" in warning for warning in result.warnings)


@pytest.mark.parametrize("angles", [HALF, FULL], ids=["180", "360"])
@pytest.mark.parametrize("radius", [20, 40])
@pytest.mark.parametrize("centre", [24.4, 70.7])
def test_an_axis_anywhere_in_the_middle_half_is_found(centre, radius, angles):
    result = centre_only(ScanGeometry(angles, 96, centre_px=centre), radius)
    assert result.geometry.centre_px == pytest.approx(centre, abs=0.25)


@pytest.mark.parametrize("angles", [HALF, FULL], ids=["180", "360"])
@pytest.mark.parametrize("centre", [12, 88])
def test_an_axis_further_out_is_found(centre, angles):
    result = centre_only(ScanGeometry(angles, 96, centre_px=centre), 40)
    assert result.verdict == "improved"
    assert result.geometry.centre_px == pytest.approx(centre, abs=0.35)


@pytest.mark.parametrize("angles", [HALF, FULL], ids=["180", "360"])
@pytest.mark.parametrize("centre", [-6, 3])
def test_an_axis_at_the_edge_is_found_or_flagged(centre, angles):
    result = centre_only(ScanGeometry(angles, 96, centre_px=centre), 40)
    assert result.verdict == "unreliable" or abs(result.geometry.centre_px - centre) < 0.5


def test_an_axis_in_open_air_is_not_believed():
    result = centre_only(ScanGeometry(FULL, 96, centre_px=93), 25)
    assert (result.verdict, result.cause) == ("unreliable", "axis_uncertain")
    assert any("never passes" in warning for warning in result.warnings)


@pytest.mark.parametrize("angles", [HALF, FULL], ids=["180", "360"])
@pytest.mark.parametrize("radius", [50, 75])
def test_an_object_wider_than_the_detector(radius, angles):
    result = centre_only(ScanGeometry(angles, 72, centre_px=39.6), radius)
    assert result.geometry.centre_px == pytest.approx(39.6, abs=0.25)
    assert any("wider than the detector" in warning for warning in result.warnings)


def test_fan_beam():
    angles = FULL + MOVES[1] - MOVES[1].mean()
    true = ScanGeometry(angles, 80, pixel_size=0.9, centre_px=42.1, fan=FanBeam(90, 130))
    distances = {"source_origin": 90, "source_detector": 130, "pixel_size": 0.9}
    result = tomocal.calibrate(scan(true, 20), FULL, **distances)
    # 0.08° of this is a wave in twice the angle, which a sheared object nearly imitates.
    assert np.abs(result.geometry.angles_deg - angles).mean() < 0.15
    assert result.geometry.centre_px == pytest.approx(42.1, abs=0.05)
    assert relative(result.image, closed_forms.image(ImageGrid(80, 0.9 * 90 / 130), 20)) < 0.2
    backwards = centre_only(replace(true, angles_deg=FULL), 20, -FULL, **distances)
    assert (backwards.verdict, backwards.cause) == ("unreliable", "rotation_sense")
    assert any("opposite sense" in warning for warning in backwards.warnings)


def test_too_few_views_are_refused():
    with pytest.raises(tomocal.InputError, match="at least 4"):
        centre_only(ScanGeometry([0, 60, 120], 64))
