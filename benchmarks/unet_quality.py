"""The shipped Unets on correctly calibrated scans of the test images.

python benchmarks/unet_quality.py DATA   (the folder that holds chest_ct and head_mri)
"""

import argparse
from pathlib import Path
from statistics import fmean

import torch

from tomocal.calibration.baselines import AlternatingTvMethod
from tomocal.datasets.modules import FolderDataModule, LodopabDataModule
from tomocal.datasets.scanner import Scanner
from tomocal.datasets.simulation import Noise, project
from tomocal.datasets.transforms import mask_to_disc, resize
from tomocal.experiments.scores import snr_db
from tomocal.reconstructors import UnetReconstructor

TARGET_DB = 25.2


def measure(label, scanner, images, snr, simulator="native", weights=None):
    operator = scanner.operator()
    unet = UnetReconstructor(operator, weights, measurement_snr=snr)
    scores = []
    for index, image in enumerate(images):
        clean = project(image, operator.geometry, operator.grid, simulator)
        fbp = operator.fbp(Noise(snr).measure(clean, index))
        truth = resize(image, operator.image_shape)
        scores.append((snr_db(fbp, truth), snr_db(unet.refine(fbp), truth)))
    before, after = map(fmean, zip(*scores, strict=True))
    print(f"{label}, {len(scores)} images, {snr} dB noise: FBP {before:.2f}, Unet {after:.2f} dB")
    return after


def beside_total_variation(operator, images):
    unet, scores = UnetReconstructor(operator), []
    for index, image in enumerate(images):
        scan = Noise(35).measure(operator(image), index)
        plain = AlternatingTvMethod(rounds=0).calibrate(scan, operator.geometry, unet).image
        scores.append((snr_db(torch.from_numpy(plain), image), snr_db(unet(scan), image)))
    plain, least = fmean(one for one, _ in scores), min(b - a for a, b in scores)
    print(f"Total variation at 35 dB: {plain:.2f} dB. The Unet leads by at least {least:.2f} dB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 3], choices=[2, 3])
    arguments = parser.parse_args()
    if 2 in arguments.dimensions:
        fine = list(LodopabDataModule(arguments.data / "chest_ct", 362).dataset(arguments.split))
        slices = [resize(image, (128, 128)) for image in fine]
        found = {snr: measure("chest_ct", Scanner(), slices, snr) for snr in (30, 35, 40, 45, 50)}
        measure("scanned at 362² by ASTRA", Scanner(), fine, 35, "odl")
        measure("masked to a disc", Scanner(), map(mask_to_disc, slices), 35)
        measure("perturbed", Scanner(), slices, 35, weights="chest_ct_2d_perturbed")
        measure("operator=odl", Scanner(backend="odl"), slices, 35, "odl")
        print(f"Target {TARGET_DB} dB at 35 dB: {'met' if found[35] >= TARGET_DB else 'MISSED'}")
    if 3 in arguments.dimensions:
        data = FolderDataModule(arguments.data / "head_mri", 64, dimensions=3)
        for snr in (30, 35, 50):
            for name in ("head_mri_3d", "head_mri_3d_large"):
                measure(name, Scanner(64, 60, 60), data.dataset(arguments.split), snr, weights=name)
        beside_total_variation(Scanner(64, 60, 60).operator(), data.dataset(arguments.split))


if __name__ == "__main__":
    main()
