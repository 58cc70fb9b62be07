from dataclasses import replace

import closed_forms
import h5py
import numpy as np
import torch
from closed_forms import noisy, relative

import tomocal
from tomocal.calibration.consistency import ConsistencyMethod
from tomocal.datasets.transforms import resize
from tomocal.geometry import ScanGeometry, half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors import UnetReconstructor

ERRORS = np.random.default_rng(0).normal(size=90)
ERRORS -= ERRORS.mean()


def test_the_papers_method_corrects_an_off_centre_scan():
    labels = np.arange(90) * 2.0
    true = ScanGeometry(np.sort(labels + 2 * ERRORS), 96, centre_px=51.4)
    projections = noisy(closed_forms.project(true, 38))
    result = tomocal.calibrate(projections, labels, method=ConsistencyMethod())
    before, after = (np.std(one - true.angles_deg) for one in (labels, result.geometry.angles_deg))
    assert result.verdict == "improved"
    assert after < 0.8 * before
    assert abs(result.geometry.centre_px - 51.4) < 0.2
    assert np.isnan(result.uncertainty.angle_sd_deg).all()


def test_a_unet_is_used_where_it_fits_and_is_announced(real_data):
    with h5py.File(real_data / "chest_ct/ground_truth_validation_000.hdf5") as file:
        truth = resize(torch.from_numpy(file["data"][:1]), (128, 128))[0]
    nominal, grid = half_turn_scan()
    true = replace(nominal, angles_deg=nominal.angles_deg + ERRORS)
    projections = torch.from_numpy(noisy(NativeOperator(true, grid)(truth).numpy(), 0.018))
    result = tomocal.calibrate(projections, nominal.angles_deg, pixel_size=nominal.pixel_size)
    assert any("Unet" in warning for warning in result.warnings)
    assert relative(result.image, truth) < 0.08
    before = result._contents.fit.before
    unet = UnetReconstructor(NativeOperator(nominal, grid))
    assert relative(before, unet(projections).detach()) < 0.02
    assert result.imaging.method == "unet"


def test_a_unet_that_predicts_unseen_views_worse_is_not_used(real_data, monkeypatch):
    with h5py.File(real_data / "chest_ct/ground_truth_validation_000.hdf5") as file:
        truth = resize(torch.from_numpy(file["data"][:1]), (128, 128))[0]
    nominal, grid = half_turn_scan()
    projections = noisy(NativeOperator(nominal, grid)(truth).numpy(), 0.018)
    # FBP fits the views that it has seen as well as any image does.
    monkeypatch.setattr(UnetReconstructor, "refine", lambda _, image: image)
    result = tomocal.calibrate(projections, nominal.angles_deg, pixel_size=nominal.pixel_size)
    assert result.imaging.method == "regularised"
