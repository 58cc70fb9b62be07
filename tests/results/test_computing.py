"""The settings that say how a result's images are computed."""

import json

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import noisy, relative
from commands import run

import tomocal
from tomocal.geometry import ScanGeometry
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry

ANGLES = np.arange(60) * 3.0
TRUE = ScanGeometry(ANGLES, 129, 9, centre_px=70.3, pixel_size=0.5)
VALUES = noisy(closed_forms.project(TRUE, 26), 0.01)


@pytest.fixture(scope="module")
def binned():
    return tomocal.calibrate(VALUES, ANGLES, estimate=["centre"], bin=2, pixel_size=0.5)


def test_binning_shrinks_the_images_and_leaves_the_geometry_in_the_inputs_pixels(binned):
    assert binned.geometry.shape == TRUE.shape
    assert binned.geometry.centre_px == pytest.approx(70.3, abs=0.15)
    assert binned.image.shape == (4, 64, 64) and binned.corrected.shape == (60, 4, 64)
    assert binned.grid.pixel_size == 1.0
    assert relative(binned.image[2], closed_forms.image(binned.grid, 26)) < 0.08


def test_a_binned_result_is_stored_whole_and_serves_the_unbinned_scan(binned, tmp_path):
    loaded = tomocal.load(binned.save(tmp_path))
    assert (loaded.binning, loaded.imaging) == (2, binned.imaging)
    np.testing.assert_array_equal(loaded.image, binned.image)
    full = loaded.apply(VALUES, ANGLES, bin=1)
    assert relative(full.image[4], closed_forms.image(full.grid, 26)) < 0.08
    np.testing.assert_array_equal(full.astra_vectors(), binned.astra_vectors())


def test_all_of_the_corrected_projections_can_be_kept(tmp_path):
    true = ScanGeometry(np.arange(90) * 4.0, 60, centre_px=12.0)
    values = noisy(closed_forms.project(true, 45))
    usual = tomocal.calibrate(values, true.angles_deg, estimate=["centre"])
    wide = tomocal.load(usual.apply(values, true.angles_deg, corrected_width="all").save(tmp_path))
    margin = wide.corrected_margin
    assert wide.corrected.shape == (90, 96)
    np.testing.assert_allclose(wide.corrected[:, margin:-margin], usual.corrected, atol=1e-4)
    ideal = closed_forms.project(ScanGeometry(true.angles_deg, 96), 45)
    assert relative(wide.corrected[:, 38:], ideal[:, 38:]) < 0.02


def test_the_work_stays_on_the_chosen_device():
    torch.set_default_device("meta")
    try:
        result = tomocal.calibrate(VALUES[:, 4], ANGLES, estimate=["centre"], device="cpu")
    finally:
        torch.set_default_device(None)
    assert result.imaging.method == "regularised" and result.image.any()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"reconstruction": "tv"}, "regularised"),
        ({"corrected_width": "wide"}, "detector"),
        ({"device": "abacus"}, "abacus"),
        ({"bin": 0}, "bin"),
        ({"bin": 1.5}, "bin"),
        ({"bin": 20}, "fewer than 12"),
    ],
)
def test_a_wrong_value_is_named(setting, message):
    with pytest.raises(tomocal.InputError, match=message):
        tomocal.calibrate(VALUES, ANGLES, **setting)


def test_the_command_says_how_the_image_was_made(tmp_path):
    np.save(tmp_path / "scan.npy", VALUES)
    np.savetxt(tmp_path / "angles.txt", ANGLES)
    files = f"scan={tmp_path}/scan.npy", f"angles={tmp_path}/angles.txt", f"out={tmp_path}/out"
    options = "signal=line_integrals", "estimate=[centre]", "bin=3", "reconstruction=fbp"
    assert run("calibrate", *files, *options) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    assert (summary["bin"], summary["reconstruction"]["method"]) == (3, "fbp")


@pytest.mark.parametrize("library", [np, torch])
def test_running_out_of_memory_is_said_plainly(library, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tomocal.cli.calibrate.find_scan", lambda *_, **__: library.empty(2**56))
    assert run("calibrate", "scan=scan.h5", f"out={tmp_path}/out") == 1
    assert "Memory ran out" in capsys.readouterr().err


def test_running_out_of_memory_does_not_blame_the_file(tmp_path, monkeypatch):
    np.save(tmp_path / "scan.npy", VALUES)
    monkeypatch.setattr("tomocal.scans.mapped.MappedArray.__getitem__", lambda *_: np.empty(2**56))
    with pytest.raises(tomocal.InputError, match=r"Memory ran out while reading .*scan\.npy"):
        tomocal.scans.open_scan(tmp_path / "scan.npy", angles=ANGLES)


def test_a_result_keeps_settings_of_the_callers_own():
    scan, own = scan_from_arrays(VALUES, ANGLES), {"filter": "median", "box": "B7"}
    fit = apply_geometry(scan, scan.geometry, "fbp")
    assert tomocal.Result.from_fit(scan, fit, own).settings == own
