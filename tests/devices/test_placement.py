"""No code assumes the CPU or makes tensors on the default device.

The meta device stands in for a GPU: mixing it with the CPU raises, and so does reading from it.
"""

import numpy as np
import pytest
import pytorch_lightning  # noqa: F401  # Under torch 2.6 it cannot be imported on the meta device.
import torch
from commands import TOY_SCANNER, run
from toy_data import blobs, write_lodopab, write_weights

from tomocal.calibration.consistency import ConsistencyMethod, Preset
from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.scanner import Scanner
from tomocal.datasets.simulation import Noise, project
from tomocal.datasets.transforms import flip_and_turn, mask_to_disc, resize
from tomocal.experiments.trial import Trial
from tomocal.reconstructors import LeastSquares, UnetReconstructor

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
scanners = pytest.mark.parametrize(
    "scanner", [Scanner(16, 12), Scanner(12, 8, 60)], ids=["2D", "3D"]
)
METHODS = {
    "direct": DirectMethod,
    "spline": lambda: ConsistencyMethod(Preset("spline"), max_steps=2),
    "field": lambda: ConsistencyMethod(Preset("field"), max_steps=2),
}


def calibrated_snr(method, scanner, folder, device, default_device):
    operator = scanner.operator()
    weights = write_weights(folder / "unet.safetensors", operator)
    image = torch.from_numpy(blobs(operator.image_shape)).to(device)
    with torch.device(default_device):
        reconstructor = UnetReconstructor(scanner.operator(), weights)
        trial = Trial(METHODS[method](), reconstructor, Noise(angle_snr=25), disc=True)
        return trial.run({0: image}, trace_snr=True).rows[0]["snr_db"]


@scanners
@pytest.mark.parametrize("method", METHODS)
def test_calibration_makes_no_tensor_on_the_default_device(method, scanner, tmp_path):
    snr = calibrated_snr(method, scanner, tmp_path, "cpu", default_device="meta")
    assert np.isfinite(snr) and snr > 0


@scanners
def test_simulation_and_reconstruction_stay_on_their_inputs_device(scanner, tmp_path):
    operator = scanner.operator()
    unet = UnetReconstructor(operator, write_weights(tmp_path / "unet.safetensors", operator))
    image = torch.empty(*(20 for _ in operator.image_shape), device="meta", requires_grad=True)
    truth = resize(mask_to_disc(flip_and_turn(image)), operator.image_shape)
    scan = Noise().measure(project(truth, operator.geometry, operator.grid), 0)
    (unet(scan) + LeastSquares(operator, iterations=1)(scan)).sum().backward()
    assert image.grad.device.type == "meta"


@needs_cuda
@scanners
@pytest.mark.parametrize("method", METHODS)
def test_cuda_agrees_with_the_cpu(method, scanner, tmp_path):
    cpu, cuda = (calibrated_snr(method, scanner, tmp_path, d, "cpu") for d in ("cpu", "cuda"))
    assert cuda == pytest.approx(cpu, abs=0.5)


@needs_cuda
def test_training_with_mixed_precision_on_cuda(tmp_path):
    data = (f"data.root={write_lodopab(tmp_path / 'data')}", *TOY_SCANNER, "logger=none")
    trainer = ("trainer.accelerator=cuda", "trainer.precision=16-mixed", "recipe.epochs=2")
    assert run("train", *data, *trainer, f"out={tmp_path}") == 0
