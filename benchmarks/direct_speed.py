"""A 128² direct calibration, in plain float32 forward-and-gradient passes of the Unet.

python benchmarks/direct_speed.py DATA
"""

import sys
from pathlib import Path

import torch
from timing import median_seconds

from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.images import ResizedImages
from tomocal.datasets.lodopab import LodopabImages
from tomocal.datasets.simulation import Noise
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors import UnetReconstructor
from tomocal.reconstructors.storage import load_unet

PASSES = 20


def main(data):
    nominal, grid = half_turn_scan()
    image = ResizedImages(LodopabImages(data / "chest_ct", "validation"), 128)[0]
    noise = Noise(35, angle_snr=35)
    scan = noise.measure(NativeOperator(noise.miscalibrate(nominal, 0), grid)(image), 0)
    reconstructor = UnetReconstructor(NativeOperator(nominal, grid))
    unet = load_unet(reconstructor.weights)[0].eval().requires_grad_(False)
    fbp = reconstructor.operator.fbp(scan)[None].requires_grad_()

    def passes():
        for _ in range(PASSES):
            torch.autograd.grad(unet(fbp).square().mean(), fbp)

    works = [lambda: DirectMethod().calibrate(scan, nominal, reconstructor), passes]
    fit, plain = median_seconds(works, rounds=5)
    print(f"{fit:.2f} s, or {fit / plain * PASSES:.0f} passes of {1e3 * plain / PASSES:.1f} ms")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
