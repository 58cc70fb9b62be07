"""`strength`, `filter` and `box`."""

from dataclasses import replace
from functools import cache

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import noisy, relative
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, ndimage

import tomocal
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.operators.filtering import apodised
from tomocal.results import Result
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry

STACK = ScanGeometry(np.arange(48) * 3.75, 40, 14, centre_px=20.3)
GEOMETRIES = {
    "stack": STACK,
    "sinogram": replace(STACK, rows=None),
    "cone": replace(STACK, angles_deg=np.arange(48) * 7.5, pixel_size=2, fan=ConeBeam(100, 200)),
}


@cache
def scan_of(kind):
    true = GEOMETRIES[kind]
    beam = {"beam": "cone", "pixel_size": 2, **vars(true.fan)} if true.fan else {}
    return scan_from_arrays(noisy(closed_forms.project(true, 16), 0.03), true.angles_deg, **beam)


@cache
def result_of(kind, reconstruction="auto", **image):
    fit = apply_geometry(scan_of(kind), GEOMETRIES[kind], reconstruction, **image)
    return Result.from_fit(scan_of(kind), fit)


@pytest.mark.parametrize("name", ["shepp_logan", "hann"])
def test_a_filter_has_its_textbook_kernel(name):
    window = {"shepp_logan": np.sinc, "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f)}[name]
    kernel = [
        integrate.quad(window, -0.5, 0.5, weight="cos", wvar=2 * np.pi * lag)[0]
        for lag in range(-50, 51)
    ]
    np.testing.assert_allclose(apodised(torch.eye(101)[50], name), kernel, atol=1e-4)


@pytest.mark.parametrize("kind", GEOMETRIES)
def test_a_filter_asks_for_fbp_and_trades_noise_but_no_mass(kind):
    results = [result_of(kind, filter=name) for name in ("ramp", "shepp_logan", "hann")]
    assert {result.imaging.method for result in results} == {"fbp"}
    np.testing.assert_array_equal(results[0].image, result_of(kind, "fbp").image)
    ramp, shepp_logan, hann = (np.diff(result.image).std() for result in results)
    assert hann < 0.8 * shepp_logan and shepp_logan < 0.95 * ramp
    assert results[2].image.mean() == pytest.approx(results[0].image.mean(), rel=0.005)


@pytest.mark.parametrize("kind", GEOMETRIES)
def test_strength_is_a_factor_on_the_chosen_one(kind):
    weak, usual, strong = (result_of(kind, strength=factor) for factor in (0.25, 1, 4))
    np.testing.assert_array_equal(usual.image, result_of(kind, "regularised").image)
    assert strong.imaging.regularisation.strength == 4 * usual.imaging.regularisation.strength
    roughness = [np.abs(ndimage.laplace(one.image)).mean() for one in (weak, usual, strong)]
    assert roughness[0] > 1.1 * roughness[1] > 1.2 * roughness[2]


def test_a_setting_of_the_other_method_gets_a_warning():
    assert "strength has no effect" in result_of("sinogram", "fbp", strength=2).warnings[-1]
    assert (
        "filter has no effect" in result_of("sinogram", "regularised", filter="hann").warnings[-1]
    )


def spans(size):
    ends = st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True)
    return ends.map(sorted)


@given(st.sampled_from(["stack", "cone"]), spans(14), spans(30), spans(40))
def test_a_box_holds_those_voxels_of_the_whole_image(kind, z, y, x):
    whole = result_of(kind, "fbp", thickness=30)
    boxed = result_of(kind, "fbp", thickness=30, box=(*z, *y, *x))
    part = whole.image[slice(*z), slice(*y), slice(*x)]
    np.testing.assert_allclose(boxed.image, part, atol=2e-3)
    corner = np.array([[z[0], y[0], x[0]]])
    np.testing.assert_allclose(boxed.project_points(0 * corner), whole.project_points(corner))


@pytest.mark.parametrize("kind", GEOMETRIES)
def test_a_regularised_box_is_saved_and_loaded(kind, tmp_path):
    z = (0, 1) if kind == "sinogram" else (9, 13)
    boxed = result_of(kind, box=(*z, 5, 25, 12, 38), strength=1)
    loaded = tomocal.load(boxed.save(tmp_path))
    part = result_of(kind, strength=1).image.reshape(-1, 40, 40)[slice(*z), 5:25, 12:38]
    assert relative(loaded.image, part.squeeze()) < 0.01
    assert (loaded.box, loaded.imaging) == (boxed.box, boxed.imaging)


def test_astra_projects_a_box_from_its_place():
    astra = pytest.importorskip("astra")
    whole, boxed = (result_of("sinogram", "fbp", box=box) for box in (None, (0, 1, 4, 21, 9, 36)))
    masked = np.zeros_like(whole.image)
    masked[4:21, 9:36] = boxed.image
    sinograms = [
        astra.create_sino(image, astra.create_projector("linear", *result.astra_geometry()))[1]
        for image, result in ((masked, whole), (boxed.image, boxed))
    ]
    assert relative(*sinograms) < 1e-4


def test_a_box_that_reaches_past_the_image_is_cut_with_a_warning():
    result = result_of("stack", "fbp", box=(10, 99, 0, 99, 30, 99))
    assert result.image.shape == (4, 40, 10) and "[10, 14, 0, 40, 30, 40]" in result.warnings[-1]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"strength": 0}, "strength must be positive"),
        ({"filter": "cosine"}, "shepp_logan"),
        ({"box": [0, 1, 2]}, "Z0,Z1"),
        ({"box": [0, 1, 5, 5, 0, 9]}, "ascending"),
        ({"box": [0, 1, -1, 5, 0, 9]}, "counted from 0"),
        ({"box": [14, 20, 0, 5, 0, 9]}, "outside the image of 14 × 40 × 40"),
        ({"box": [0, 1, 0, 5, 40, 50]}, "outside the image"),
    ],
)
def test_a_wrong_value_is_refused_before_the_fit(setting, message, monkeypatch):
    monkeypatch.setattr("tomocal.workflow.scan_fit.fit_specimen", None)
    with pytest.raises(tomocal.InputError, match=message):
        tomocal.calibrate(closed_forms.project(STACK, 16), STACK.angles_deg, **setting)
