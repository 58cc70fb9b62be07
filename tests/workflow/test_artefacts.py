"""Rings, hardening, fringes, metal and spots: found where they are, and nowhere else."""

import pickle
from functools import cache

import numpy as np
import pytest
import spoilt_scans
from scipy import ndimage
from spoilt_scans import snr_db
from spoilt_scans.scoring import UNCORRECTED

import tomocal
from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.scans import ScanSettings, scan_from_arrays
from tomocal.workflow import apply_geometry, corrected_slabs
from tomocal.workflow.artefacts import corrected
from tomocal.workflow.artefacts.hardening import linearised
from tomocal.workflow.artefacts.phase import paganin

DEGREES = np.arange(200) * 0.9
ACROSS = np.arange(128) - 63.5


def discs(*circles, degrees=DEGREES):
    """The line integrals of (x, y, radius, density), with two rays in each column."""
    u, turn = (np.arange(256) - 127.5) / 2, np.deg2rad(degrees)[:, None]
    chords = (
        2 * density * np.sqrt((radius**2 - (u - x * np.cos(turn) - y * np.sin(turn)) ** 2).clip(0))
        for x, y, radius, density in circles
    )
    return sum(chords).reshape(len(degrees), -1, 2).mean(-1)


BODY = discs((8, -5, 44, 0.012), (-10, 5, 12, -0.012), (25, -15, 9, 0.008), (5, 22, 7, -0.012))


def noisy(values, sd=0.004, seed=0):
    return (values + np.random.default_rng(seed).normal(0, sd, values.shape)).astype("f4")


def imaged(values, degrees=DEGREES, reconstruction="fbp", **settings):
    scan = scan_from_arrays(values, degrees, **settings)
    return apply_geometry(scan, scan.geometry, reconstruction)


def cleaned(fit):
    return corrected(fit.scan, fit.calibration).read()[0][:, 0]


def values_of(fit):
    return {name: one.value for name, one in fit.calibration.imaging.artefacts.items()}


@cache
def case_of(root, kind, beam):
    return spoilt_scans.make_case(3, root, (kind,), beam, "porous")


def applied(case, arguments, **settings):
    """With the true geometry, which spares the fit."""
    scan = scan_from_arrays(**arguments | settings)
    geometry = ScanGeometry(**vars(scan.geometry) | {"centre_px": case.centre_px})
    return tomocal.Result.from_fit(scan, apply_geometry(scan, geometry, "fbp"))


@pytest.mark.parametrize(
    ("kind", "beam", "name", "gain_db"),
    [
        ("hardening", "stack", "hardening", 2),
        ("phase", "stack", "phase", 10),
        ("metal", "stack", "metal", 3),
        ("spots", "sinogram", "zingers", 0.5),
        ("metal", "cone", "metal", 2),
    ],
)
def test_each_trouble_is_found_and_its_clean_twin_is_left(real_data, kind, beam, name, gain_db):
    case = case_of(real_data, kind, beam)
    result, plain = applied(case, case.spoilt), applied(case, case.spoilt, **UNCORRECTED)
    assert name in result.artefacts
    assert snr_db(result.image, case) > snr_db(plain.image, case) + gain_db
    assert not plain.artefacts
    assert not applied(case, case.clean).artefacts


@pytest.mark.parametrize("kind", ["phase", "metal", "spots", "rings"])
def test_any_rows_and_views_can_be_read_alone(real_data, kind):
    case = case_of(real_data, kind, "stack")
    result = applied(case, case.spoilt, **{"rings": 12} if kind == "rings" else {})
    found = result._contents.fit.calibration
    assert found.imaging.artefacts
    # As a worker of a cluster would get it.
    whole = pickle.loads(pickle.dumps(corrected(result._contents.scan, found))).read()
    for rows, views in [
        (slice(3, 5), slice(20, 90, 7)),
        (slice(None, None, 5), slice(None)),
        (slice(11, 12), slice(None, None, -1)),
    ]:
        part = corrected(scan_from_arrays(**case.spoilt), found).read(rows, views)
        np.testing.assert_allclose(part[0], whole[0][views, rows], atol=2e-3)
        assert (part[1] != whole[1][views, rows]).mean() < 1e-3


@pytest.mark.parametrize(
    "circles",
    [[(8, -5, 44, 0.02), (-10, 5, 12, -0.02)], [(0, 0, 50, 0.02)]],
    ids=["holed", "round"],
)
def test_hardening_is_undone_also_in_a_round_object(circles):
    true = discs(*circles)
    hardened = -np.log(0.6 * np.exp(-1.4 * true) + 0.4 * np.exp(-0.4 * true))
    fit = imaged(noisy(hardened, 0.002))
    found = cleaned(fit)
    gain = (found * true).sum() / (true * true).sum()
    assert np.abs(ndimage.gaussian_filter(found / gain - true, 3)).max() < 0.015 * true.max()
    assert np.abs(hardened * true.mean() / hardened.mean() - true).max() > 0.05 * true.max()


def test_a_disc_with_a_dense_shell_is_not_taken_for_a_cupped_one():
    assert not values_of(imaged(noisy(discs((0, 0, 50, 0.015), (0, 0, 36, -0.004)))))


@pytest.mark.parametrize("curve", [(0.3, 0.0), (0.4, -0.08), (-0.2, 0.1)])
def test_the_hardening_curve_is_its_polynomial_and_never_falls(curve):
    p = np.linspace(-1, 12, 1301, dtype="f4")
    found, inside = linearised(p, *curve), (p >= 0) & (p < 1.5)
    np.testing.assert_allclose(
        found[inside], np.polyval([*curve[::-1], 1, 0], p[inside]), atol=1e-5
    )
    assert np.diff(found).min() > 0.005


def test_paganins_filter_damps_each_wave_as_its_formula_says():
    rows, columns = np.pi * 3 / 20, np.pi * 7 / 32
    wave = np.outer(np.cos(rows * (np.arange(20) + 0.5)), np.cos(columns * (np.arange(32) + 0.5)))
    found = np.exp(-paganin(-np.log(1 + 0.2 * wave[None]).astype("f4"), 2.5))
    np.testing.assert_allclose(
        found[0], 1 + 0.2 * wave / (1 + 2.5**2 * (rows**2 + columns**2)), atol=1e-5
    )


def test_the_filters_length_is_read_off_the_fringes(real_data):
    case = case_of(real_data, "phase", "stack")
    assert applied(case, case.spoilt).artefacts["phase"] == pytest.approx(
        0.9 * case.phase_px, rel=0.08
    )


def test_a_beamlines_units_give_the_length():
    beam = {"energy_kev": 24.8, "propagation_mm": 100, "pixel_size": 2, "length_unit": "um"}
    fit = imaged(noisy(BODY), delta_beta=200, **beam)
    # 0.05 nm · 0.1 m · 200 / 4π is (8.92 µm)².
    assert values_of(fit)["phase"] == pytest.approx(4.46, rel=1e-3)
    assert "δ/β = 200" in fit.calibration.imaging.artefacts["phase"].words
    cone = ScanGeometry([0], 8, 8, pixel_size=8, fan=ConeBeam(1e5, 4e5))
    assert ScanSettings(**beam).fresnel_px(cone, "um") == pytest.approx(
        4.46 / 200**0.5 / 2, rel=1e-3
    )


def test_a_stripe_or_an_uneven_beam_beside_a_tube_is_no_fringe():
    tube = discs((0, 0, 50, 0.03), (0, 0, 46, -0.03), (5, 8, 25, 0.015))
    for offsets in (-0.05 * (np.abs(ACROSS + 52) < 2), 0.2 * (ACROSS / 64) ** 2 - 0.2):
        assert "phase" not in values_of(
            imaged(noisy(tube + offsets), stripes=False, background="none")
        )


@pytest.mark.parametrize("turn", [1, 2])
def test_narrow_wide_and_partial_rings_go_and_a_concentric_wall_stays(turn):
    circles = (0, 0, 57, 0.03), (0, 0, 54, -0.03), (12, -8, 30, 0.012), (5, -5, 9, -0.012)
    true, generator = discs(*circles, degrees=turn * DEGREES), np.random.default_rng(1)
    offsets = 0 * true + ndimage.gaussian_filter1d(generator.normal(0, 0.02, 128), 0.9)
    offsets += 0.06 * np.exp(-(((ACROSS - 30) / 2.5) ** 2) / 2) + 0.1 * (np.abs(ACROSS + 22) < 3.5)
    offsets[60:150, 72] += 0.1
    fit = imaged(noisy(true + offsets), turn * DEGREES)
    error, untreated = (
        ndimage.gaussian_filter1d(one, 10, axis=0) for one in (cleaned(fit) - true, offsets)
    )
    assert "rings" in values_of(fit)
    inside = np.abs(ACROSS) < 48
    assert np.diff(error[:, inside]).std() < 0.15 * np.diff(untreated[:, inside]).std()
    assert error[:, inside].std() < 0.25 * untreated[:, inside].std()
    assert np.abs(error[:, np.abs(np.abs(ACROSS) - 55) < 3]).max() < 0.1 * true[0, 9]
    assert not values_of(imaged(noisy(true + offsets), turn * DEGREES, stripes=False))


def test_metal_is_put_back_into_the_image_and_the_corrected_projections():
    pins = discs((-20, -18, 3.5, 1.0), (22, 8, 3, 1.0))
    fit = imaged(noisy(BODY + 4 * np.tanh(pins / 4)))
    image, plain = fit.calibration.image, fit.plain
    metal = plain > values_of(fit)["metal"]
    around = ~ndimage.binary_dilation(metal, iterations=3)
    true = imaged(noisy(BODY)).calibration.image
    np.testing.assert_allclose(image[metal], plain[metal], rtol=1e-5)
    assert (image - true)[around].std() < 0.3 * (plain - true)[around].std()
    shadow = np.concatenate(list(corrected_slabs(fit.scan, fit.calibration)))[:, 0] - BODY
    assert np.corrcoef(shadow.ravel(), pins.ravel())[0, 1] > 0.97
    assert shadow.sum(1).mean() == pytest.approx(plain[metal].sum(), rel=0.03)


def test_a_box_holds_its_part_of_the_metal():
    scan = scan_from_arrays(noisy(BODY + 4 * np.tanh(discs((-20, -18, 3.5, 0.25)))), DEGREES)
    whole, part = (
        apply_geometry(scan, scan.geometry, "fbp", box=box).calibration
        for box in (None, [0, 1, 70, 100, 42, 60])
    )
    assert "metal" in part.imaging.artefacts
    np.testing.assert_allclose(part.image, whole.image[70:100, 42:60], atol=1e-3)


def test_the_values_are_saved_named_and_give_the_same_image_when_set(tmp_path):
    views = noisy(np.log1p(BODY) + 0.05 * np.exp(-(((ACROSS - 50) / 2) ** 2) / 2))
    result = tomocal.calibrate(views, DEGREES, estimate=["centre"], reconstruction="fbp")
    loaded = tomocal.load(result.save(tmp_path / "out"))
    assert set(loaded.artefacts) == {"rings", "hardening"}
    assert loaded.imaging == result.imaging
    page = (tmp_path / "out/report.html").read_text()
    assert "Beam hardening" in page
    assert f"{loaded.artefacts['hardening'][0]:g}" in page
    again = loaded.apply(views, reconstruction="fbp", **loaded.artefacts)
    np.testing.assert_allclose(again.image, result.image, atol=1e-6)
    np.testing.assert_allclose(again.corrected, loaded.corrected, atol=1e-5)
    assert np.abs(loaded.corrected.max() - views.max()) > 0.2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rings": "on"}, "neither auto nor off"),
        ({"phase": -1}, "positive"),
        ({"metal": True}, "finite number"),
        ({"hardening": -0.3}, "absorb less"),
        ({"hardening": [1, 2, 3]}, "a pair"),
        ({"delta_beta": 100}, "needs both"),
        ({"energy_kev": 20, "propagation_mm": 50}, "pixel size"),
        ({"energy_kev": 20, "propagation_mm": 50, "delta_beta": 9, "phase": 2}, "only one"),
    ],
)
def test_settings_that_make_no_sense_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        imaged(noisy(BODY), **settings)


def test_a_tube_in_a_full_turn_of_a_cone_is_no_ring(real_data):
    case = spoilt_scans.make_case(4088, real_data)
    assert not applied(case, case.clean).artefacts


def test_a_strong_prior_flattens_a_noisy_disc():
    scan = scan_from_arrays(noisy(discs((3, 2, 50, 0.01)), 0.03), DEGREES, **UNCORRECTED)
    image = apply_geometry(scan, scan.geometry, "regularised", strength=6).calibration.image
    inside = image[np.hypot(ACROSS - 3, ACROSS[:, None] + 2) < 44]
    assert inside.std() < 0.005 * 0.01


def test_burnt_out_air_stays_empty_in_the_regularised_image():
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-BODY)).clip(max=4095).astype("u2")
    image = imaged(
        counts, reconstruction="regularised", flat=np.full(128, 5000.0)
    ).calibration.image
    air = np.hypot(ACROSS - 8, ACROSS[:, None] - 5) > 48
    assert (counts == 4095).mean() > 0.3
    assert np.abs(image[air]).mean() < 0.02 * 0.012
    assert np.median(image[np.hypot(ACROSS - 20, ACROSS[:, None] + 5) < 8]) == pytest.approx(
        0.012, rel=0.05
    )


@pytest.mark.parametrize(("name", "value"), [("rings", 5), ("metal", 1e-4), ("metal", 1)])
def test_what_cannot_be_corrected_as_set_is_not_called_corrected(name, value):
    fit = imaged(noisy(BODY[::8]), DEGREES[::8], **{name: value})
    assert fit.calibration.imaging.artefacts[name].words.startswith("Not corrected")
    np.testing.assert_array_equal(fit.calibration.image, fit.plain)


@pytest.mark.parametrize("way", [1, -1])
def test_the_slice_that_is_shown_is_of_the_object_and_not_of_its_stage(way):
    rows = [discs((0, 0, 55, 0.04))] * 8 + [BODY] * 20 + [0 * BODY] * 4
    fit = imaged(noisy(np.stack(rows[::way], 1)), axis="vertical", specimen="compact")
    assert rows[::way][fit.row] is BODY


@pytest.mark.parametrize("density", [0.0007, 0.002, 0.005])
@pytest.mark.parametrize("turn", [1, 2])
def test_a_faint_wall_round_the_axis_is_no_ring(density, turn):
    circles = (0, 0, 50, density), (0, 0, 46, -density), (2, -3, 25, 0.02), (5, 5, 6, -0.02)
    assert not values_of(
        imaged(noisy(discs(*circles, degrees=turn * DEGREES), 0.007), turn * DEGREES)
    )


def test_a_cone_without_gaps_needs_no_more_iterations(real_data):
    scan = scan_from_arrays(**case_of(real_data, "metal", "cone").clean, bin=2)
    chosen = apply_geometry(scan, scan.geometry, "regularised").calibration.imaging.regularisation
    assert not chosen.truncated
