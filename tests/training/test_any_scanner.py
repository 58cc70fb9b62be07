"""Training and evaluating beyond the paper's scanners, noise and network."""

import json
import sys
from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
from commands import run
from toy_data import blobs, write_brats, write_lodopab

import tomocal
from tomocal.datasets.scanner import Scanner, VolumeScanner
from tomocal.datasets.simulation import Noise
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.reconstructors import UnetReconstructor, fitting_unet
from tomocal.reconstructors.catalogue import find_weights
from tomocal.reconstructors.data_steps import DataSteps
from tomocal.reconstructors.storage import read_info

BRIEF = "recipe.epochs=1", "unet.features=2", "unet.poolings=1", "logger=none", "data.limit=2"
CNN = """
from torch import nn
def Cnn(dimensions, width):
    return nn.Sequential(nn.Conv2d(1, width, 3, padding=1), nn.Conv2d(width, dimensions - 1, 1))
"""


def trained_and_scored(folder, *settings, volumes=False, training=()):
    root = (write_brats if volumes else write_lodopab)(folder / "data")
    settings = f"data={'brats' if volumes else 'lodopab'}", f"data.root={root}", *settings
    assert run("train", *settings, *BRIEF, *training, f"out={folder / 'unet'}") == 0
    options = (
        "method=alternating_tv",
        "method.rounds=1",
        f"reconstructor.folders=[{folder / 'unet'}]",
    )
    assert run("evaluate", *settings, *options, *BRIEF[3:], f"out={folder / 'scores'}") == 0
    metrics = json.loads((folder / "scores/metrics.json").read_text())
    return read_info(folder / "unet/unet.safetensors"), metrics


@pytest.mark.filterwarnings("error::tomocal.errors.TomocalWarning")
@pytest.mark.parametrize("beam", ["fan", "cone", "laminography"])
def test_a_beams_weights_are_found_for_that_beam_alone(beam, tmp_path):
    sizes = "operator.size=12", "operator.views=24", "data.size=16"
    _, metrics = trained_and_scored(tmp_path, f"operator={beam}", *sizes, volumes=beam != "fan")
    assert metrics["snr_baseline_db"] > 1
    for other in ("fan", "cone", "laminography"):
        operator = VolumeScanner(other, 12, 24).operator()
        assert bool(find_weights(operator, 35, tmp_path / "unet")) == (other == beam)
    assert not find_weights(VolumeScanner(beam, 12, 24, source_origin=15).operator(), 35, tmp_path)


def test_a_unet_is_trained_for_a_result_and_then_makes_its_image(tmp_path):
    true = ScanGeometry(np.linspace(178, 0, 40), 32, centre_px=16.4, pixel_size=0.5)
    views = closed_forms.noisy(closed_forms.project(true, 6))
    result = tomocal.calibrate(views, true.angles_deg, estimate=["centre"], pixel_size=0.5)
    settings = "operator=result", f"operator.folder={result.save(tmp_path / 'result')}"
    info, _ = trained_and_scored(tmp_path, *settings, "noise.photons=1e4")
    assert (info.scope.size, info.scope.views, info.scope.photons) == (32, 40, 1e4)
    weights = tmp_path / "unet/unet.safetensors"
    again = result.apply(views, true.angles_deg, unet=weights, reconstruction="learnt")
    plain = result.apply(views, true.angles_deg, reconstruction="fbp")
    assert again.imaging.method == "unet" and any("Unet" in one for one in again.warnings)
    assert 0 < closed_forms.relative(again.image, plain.image) < 0.2  # It has hardly learnt.


def test_data_steps_are_trained_on_slabs_and_stored(tmp_path):
    settings = "operator=tilt", "operator.size=12", "operator.views=10"
    training = "recipe.slab=4", "unet.data_steps=4"
    info, metrics = trained_and_scored(tmp_path, *settings, volumes=True, training=training)
    assert info.data_steps == 4 and metrics["snr_baseline_db"] > metrics["snr_fbp_db"] + 3


@pytest.mark.parametrize("views", [4, 40])
def test_data_steps_converge_to_an_image_of_the_data(views):
    operator = Scanner(24, views, 60).operator()
    scan = operator(torch.from_numpy(blobs((24, 24, 24))))
    image = DataSteps(operator, 60).around(torch.clone, operator.fbp(scan))
    assert image.min() >= 0 and (operator(image) - scan).norm() < 0.02 * scan.norm()


def test_a_unet_trained_on_wrong_angles_is_picked_only_when_asked_for(tmp_path):
    root, operator = write_lodopab(tmp_path / "data"), Scanner(12, 10).operator()
    settings = f"data.root={root}", "operator.size=12", "operator.views=10", "noise.angle_snr=25"
    assert run("train", *settings, *BRIEF, f"out={tmp_path / 'unet'}") == 0
    assert fitting_unet(operator, 35, tmp_path / "unet") is None
    assert find_weights(operator, 35, tmp_path / "unet", perturbed=True)


def test_own_weights_load_only_with_a_class_that_the_user_names(tmp_path, monkeypatch):
    (tmp_path / "my_cnn.py").write_text(CNN)
    monkeypatch.syspath_prepend(tmp_path)
    root, operator = write_lodopab(tmp_path / "data"), Scanner(12, 10).operator()
    own = "+unet._target_=my_cnn.Cnn", "+unet.width=3", "operator.size=12", "operator.views=10"
    assert run("train", f"data.root={root}", *own, *BRIEF, f"out={tmp_path / 'unet'}") == 0
    weights, image = tmp_path / "unet/unet.safetensors", torch.rand(12, 12)
    del sys.modules["my_cnn"]
    with pytest.raises(InputError, match="name the class"):
        UnetReconstructor(operator, weights)
    assert "my_cnn" not in sys.modules and fitting_unet(operator, 35, tmp_path) is None
    with pytest.raises(InputError, match="do not fit"):
        UnetReconstructor(operator, weights, network=torch.nn.Linear(1, 1))
    found = UnetReconstructor(operator, folders=tmp_path, network="my_cnn.Cnn")
    assert found.unet.module[0].out_channels == 3
    torch.testing.assert_close(
        found.refine(1e3 * image), 1e3 * found.refine(image), atol=1e-3, rtol=0
    )


def test_photon_noise_has_the_variance_of_counts():
    clean = torch.tensor([0.0, 7.0]).repeat(20000, 1)
    noise = (Noise(photons=1e4).measure(clean, 0) - clean) * np.log(10) / 7
    assert noise.var(0).tolist() == pytest.approx([1e-4, 1e-3], rel=0.05)
    assert noise.mean(0).abs().max() < 2e-3


def test_sorted_errors_keep_the_order_of_a_scanners_views():
    ascending = Scanner(12, 90).operator().geometry
    nominal = replace(ascending, angles_deg=ascending.angles_deg[::-1])
    true = Noise(angle_snr=35).miscalibrate(nominal, 0)
    assert np.abs(true.angles_deg - nominal.angles_deg).max() < 10
