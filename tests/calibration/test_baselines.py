import copy
from dataclasses import asdict, replace

import pytest
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from toy_data import blobs, write_weights

from tomocal.calibration.baselines import AdaptationMethod, AlternatingTvMethod, PerturbedUnetMethod
from tomocal.cli.app import CONFIG_DIR
from tomocal.datasets.modules import LodopabDataModule
from tomocal.datasets.scanner import Scanner, VolumeScanner
from tomocal.datasets.simulation import Noise
from tomocal.errors import InputError
from tomocal.experiments.trial import Trial
from tomocal.reconstructors import Fbp, UnetReconstructor

SMALL = Scanner(32, 40).operator()
IMAGES = {n: torch.from_numpy(blobs((32, 32), n)) for n in range(2)}


@pytest.mark.parametrize("kind", [AlternatingTvMethod, PerturbedUnetMethod, AdaptationMethod])
def test_each_improves_a_chest_scan_and_leaves_the_unet_alone(real_data, kind):
    image = LodopabDataModule(real_data / "chest_ct").dataset("validation")[0]
    unet = UnetReconstructor(Scanner().operator())
    before = copy.deepcopy(unet.state_dict())
    (row,) = Trial(kind(rounds=12), unet, Noise(angle_snr=35)).run({0: image}).rows
    assert row["angle_error_deg"] < 0.6 * row["angle_error_initial_deg"]
    assert row["snr_db"] > row["snr_baseline_db"] + 1
    torch.testing.assert_close(unet.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("noise", "error", "initial"),
    [
        (Noise(shift_sd_px=0.7), "shift_error_px", "shift_error_initial_px"),
        (Noise(centre_px=1), "centre_error_px", "centre_error_initial_px"),
    ],
)
def test_scans_that_share_a_geometry_have_their_axis_found(noise, error, initial):
    row = Trial(AlternatingTvMethod(rounds=15), Fbp(SMALL), noise).run(IMAGES).rows[0]
    assert row[error] < 0.3 * row[initial]


def test_total_variation_alternates_in_a_cone():
    trial = Trial(
        AlternatingTvMethod(rounds=6),
        Fbp(VolumeScanner(size=12, views=24).operator()),
        Noise(shift_sd_px=0.7),
    )
    (row,) = trial.run({0: torch.from_numpy(blobs((12, 12, 12)))}).rows
    assert row["shift_error_px"] < 0.5 * row["shift_error_initial_px"]


def test_adaptation_moves_the_network_toward_the_data_also_in_3d(tmp_path):
    operator = Scanner(8, 10, 60).operator()
    unet = UnetReconstructor(operator, write_weights(tmp_path / "w.safetensors", operator))
    scan, losses = operator(torch.from_numpy(blobs((8, 8, 8)))), []
    method = AdaptationMethod(rounds=10, relaxation=1e-6, learning_rate=1e-2, proximity=1e-6)
    method.calibrate(scan, operator.geometry, unet, observer=lambda at: losses.append(at.losses))
    assert losses[-1]["loss"] < 0.9 * losses[0]["loss"]


@pytest.mark.parametrize(
    ("method", "message"),
    [(PerturbedUnetMethod(), "tomocal train .*angle_snr"), (AdaptationMethod(), "with weights")],
)
def test_a_missing_network_is_named(method, message):
    with pytest.raises(InputError, match=message):
        method.calibrate(SMALL(IMAGES[0]), SMALL.geometry, Fbp(SMALL))


@pytest.mark.parametrize("name", ["alternating_tv", "perturbed_unet", "adaptation"])
def test_the_configs_hold_the_tuned_defaults(name):
    method = instantiate(OmegaConf.load(CONFIG_DIR / f"method/{name}.yaml"), _convert_="all")
    assert asdict(method) | {"folders": ()} == asdict(type(method)()) | {"folders": ()}
    with pytest.raises(InputError, match="rounds"):
        replace(method, rounds=-1)
