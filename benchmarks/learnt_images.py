"""Noise2Inverse beside total variation on micro-CT volumes, with the geometry known.

python benchmarks/learnt_images.py DATA [test|validation]
"""

import sys
import time
from pathlib import Path

import numpy as np
import pytorch_lightning  # noqa: F401  (loading it is no part of the time)
import tifffile
import torch

from tomocal.datasets.simulation import add_noise
from tomocal.experiments.scores import snr_db
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators import NativeOperator
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry, reconstruct_slabs

VIEWS, COLUMNS, SIZE, SNRS_DB = 192, 184, 128, (30, 40)
SLICES = {
    "validation": {"bone": slice(0, 32), "cement": slice(0, 32), "shell": slice(60, 92)},
    "test": {"bone": slice(64, 128), "cement": slice(64, 128), "shell": slice(110, 174)},
}
NO_ARTEFACTS = dict.fromkeys(("rings", "hardening", "metal", "phase"), "off")


def image_and_seconds(scan, method):
    start = time.perf_counter()
    found = apply_geometry(scan, scan.geometry, method).calibration
    volume = np.concatenate(list(reconstruct_slabs(scan, found)))
    inner = found.grid.middle_rows(SIZE)
    return torch.from_numpy(volume[:, inner, inner]), time.perf_counter() - start


def main(data, split="test"):
    angles, gains = np.arange(VIEWS) * 180 / VIEWS, []
    print("| Volume | Noise | FBP | Regularised | Learnt | Time over regularised |")
    for seed, (name, slices) in enumerate(SLICES[split].items()):
        volume = tifffile.imread(next(Path(data, "volumes").glob(f"{name}*"))).astype("f4")
        truth = torch.from_numpy(volume[slices] / volume.max())
        clean = NativeOperator(ScanGeometry(angles, COLUMNS, len(truth)), ImageGrid(SIZE))(truth)
        for noise in SNRS_DB:
            values = add_noise(clean, noise, np.random.default_rng([seed, noise]))
            scan = scan_from_arrays(values, angles, background="none", **NO_ARTEFACTS)
            if not gains:
                image_and_seconds(scan, "regularised")  # Loads the kernels.
            runs = [image_and_seconds(scan, one) for one in ("fbp", "regularised", "learnt")]
            snrs, (_, plain, learnt) = zip(*((snr_db(x, truth), t) for x, t in runs), strict=True)
            gains.append(snrs[2] - snrs[1])
            figures = " | ".join(f"{snr:.1f}" for snr in snrs)
            times = f"{learnt / plain:.0f}× ({learnt:.0f} s)"
            print(f"| {name} | {noise} dB | {figures} | {times} |", flush=True)
    print(f"Gain in dB: mean {np.mean(gains):.2f}, least {min(gains):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
