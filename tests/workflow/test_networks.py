"""Images of measured scans by a network: learnt from the scan, or named."""

import json
import pickle
from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import relative
from commands import run
from scipy.ndimage import gaussian_filter
from toy_data import write_weights

import tomocal
from tomocal.datasets.modules import LodopabDataModule
from tomocal.datasets.scanner import Scanner
from tomocal.datasets.simulation import Noise
from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry
from tomocal.operators import NativeOperator, VolumeOperator
from tomocal.reconstructors.denoiser import Denoiser
from tomocal.results import Result
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry, noise2inverse, regularised

PLAIN = {"stripes": False, "zingers": False, "background": "none", "rings": "off"}
PLAIN |= {"hardening": "off", "metal": "off", "phase": "off"}
HALF_TURN, FULL_TURN = np.arange(64) * 180 / 64, np.arange(48) * 7.5


def imaged(geometry, views, reconstruction, **settings):
    scan = scan_from_arrays(views, geometry.angles_deg, axis="vertical", **PLAIN)
    return Result.from_fit(scan, apply_geometry(scan, geometry, reconstruction, **settings))


@pytest.fixture
def briefly(monkeypatch):
    monkeypatch.setattr(noise2inverse, "_FEWEST_STEPS", 30)


@pytest.fixture(scope="module")
def texture():
    field = gaussian_filter(np.random.default_rng(0).normal(size=(24, 40, 40)), 1.5)
    truth = np.pad(1 + 0.3 * field / field.std(), ((0, 0), (10, 10), (10, 10))).astype("f4")
    geometry = ScanGeometry(HALF_TURN, 60, 24)
    clean = NativeOperator(geometry, ImageGrid(60))(torch.from_numpy(truth))
    views = Noise(30).measure(clean, 0).numpy()
    return truth, geometry, views, imaged(geometry, views, "learnt")


def test_it_keeps_texture_that_total_variation_flattens(texture, tmp_path):
    truth, geometry, views, learnt = texture
    plain = imaged(geometry, views, "regularised")
    assert relative(learnt.image, truth) < 0.93 * relative(plain.image, truth)
    saved = tomocal.load(learnt.save(tmp_path))
    assert saved.imaging == learnt.imaging and saved.imaging.method == "learnt"
    assert "Learnt from the scan" in (tmp_path / "report.html").read_text(encoding="utf-8")
    # The workers of a cluster get the same network, and slabs of another one are not taken over.
    assert repr(pickle.loads(pickle.dumps(learnt.imaging))) == repr(learnt.imaging)
    assert repr(replace(learnt.imaging.network, share=0.123)) != repr(learnt.imaging.network)


def test_slabs_leave_no_seam(texture, monkeypatch):
    truth, _, _, learnt = texture
    fit, whole = learnt._contents.fit, learnt.image
    monkeypatch.setattr(regularised.Windows, "step", 6)
    in_slabs = Result.from_fit(fit.scan, fit).image
    errors = (np.linalg.norm(in_slabs - other, axis=(1, 2)) for other in (whole, truth))
    assert (next(errors) < 0.2 * next(errors)).all()


@pytest.mark.parametrize(
    "geometry",
    [
        ScanGeometry(FULL_TURN, 32, pixel_size=2, fan=FanBeam(90, 180)),
        ScanGeometry(FULL_TURN, 32, 32, pixel_size=2, fan=ConeBeam(90, 180)),
        ScanGeometry(FULL_TURN, 32, 32, lean_deg=30),
        ScanGeometry(np.arange(-60, 61, 3), 32, 2),
    ],
    ids=["fan", "cone", "lean", "wedge"],
)
def test_any_geometry_is_no_worse_than_by_total_variation(geometry, briefly):
    truth = closed_forms.volume(grid := ImageGrid(32), geometry.rows or 1, 13, oversampling=2)
    operator = (VolumeOperator if geometry.crosses_slices else NativeOperator)(geometry, grid)
    views = operator(torch.from_numpy(truth := truth.squeeze()).float()).numpy()
    views = closed_forms.noisy(views, 0.1)
    learnt, plain = (imaged(geometry, views, method) for method in ("learnt", "regularised"))
    assert relative(learnt.image, truth) < 1.01 * relative(plain.image, truth)
    assert learnt.imaging.method == "learnt" or not geometry.crosses_slices


def test_a_network_that_does_harm_is_dropped_with_a_warning(texture, briefly, monkeypatch):
    monkeypatch.setattr(Denoiser, "correction", lambda _, pair: -pair[0])
    result = imaged(*texture[1:3], "learnt")
    assert result.imaging.method == "regularised"
    assert any("no better" in warning for warning in result.warnings)


def test_auto_never_trains(texture, monkeypatch):
    monkeypatch.delattr(noise2inverse, "_trained")
    assert imaged(*texture[1:3], "auto").imaging.method == "regularised"


def test_a_named_unet_is_taken_if_it_wins(real_data, tmp_path):
    operator = Scanner().operator()
    truth = LodopabDataModule(real_data / "chest_ct").dataset("validation")[0]
    views = Noise(35).measure(operator(truth), 0).numpy()
    good = imaged(operator.geometry, views, "auto", unet="chest_ct_2d")
    assert good.imaging.method == "unet"
    bad = write_weights(tmp_path / "bad.safetensors", operator)
    result = imaged(operator.geometry, views, "auto", unet=bad)
    assert result.imaging.method == "regularised"
    assert any("bad.safetensors predicts held-out views worse" in one for one in result.warnings)


def test_the_command_names_a_3d_unet_and_refuses_a_missing_one(texture, tmp_path, capsys):
    np.save(tmp_path / "scan.npy", texture[2][:, :6])
    weights = write_weights(tmp_path / "a, b.safetensors", Scanner(8, 6, 60).operator())
    command = "calibrate", f"scan={tmp_path / 'scan.npy'}", "angle_range=[0,177.1875]"
    command += "estimate=[centre]", "reconstruction=learnt", f"out={tmp_path / 'out'}"
    assert run(*command, "unet=gone.safetensors") == 1
    assert "no weights file" in capsys.readouterr().err
    assert run(*command, f"unet={weights}") == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["reconstruction"]["method"] == "unet"
    with pytest.raises(InputError, match="one slice"):
        tomocal.calibrate(texture[2][:, 0], HALF_TURN, unet=weights)
