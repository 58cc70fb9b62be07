"""The direct method on chest_ct: 90 views, 35 dB noise, scans simulated by ASTRA on the 362² grid.

python benchmarks/direct_quality.py DATA [CASE ...] [--split validation] [--slices 25]
"""

import argparse
from pathlib import Path

import pandas as pd

from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.images import ResizedImages
from tomocal.datasets.lodopab import LodopabImages
from tomocal.datasets.simulation import Noise
from tomocal.experiments.trial import Trial
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors import UnetReconstructor

SHIFTS = {"centre_px": 5, "shift_sd_px": 2}
CASES = {
    "35": {"angle_snr": 35},
    "25": {"angle_snr": 25},
    "disc": {"angle_snr": 35, "disc": True},
    "35-unsorted": {"angle_snr": 35, "sort_angles": False},
    "25-unsorted": {"angle_snr": 25, "sort_angles": False},
    "disc-unsorted": {"angle_snr": 35, "sort_angles": False, "disc": True},
    "35-no-mirrors": {"angle_snr": 35, "mirrors": False},
    "25-no-mirrors": {"angle_snr": 25, "mirrors": False},
    "shifts": SHIFTS,
    "all": {"angle_snr": 35, **SHIFTS},
    "calibrated": {"estimate": ("centre", "angles", "shifts")},
    "disc-shared": {"angle_snr": 35, "disc": True, "shared": 8},
}
SCORES = [
    "snr_baseline_db",
    "snr_db",
    "snr_oracle_db",
    "angle_error_initial_deg",
    "angle_error_deg",
    "angle_error_beyond_rotation_deg",
    "angle_coverage",
    "centre_error_px",
    "shift_error_px",
]


def run(images, unet, disc=False, mirrors=True, shared=1, estimate=None, **errors):
    method, noise = DirectMethod(mirrors=mirrors), Noise(35, **errors)
    trial = Trial(method, unet, noise, estimate=estimate, simulator="odl", disc=disc)
    rows = []
    for first in range(0, len(images) - shared + 1, shared):
        rows += trial.run({index: images[index] for index in range(first, first + shared)}).rows
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds chest_ct")
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices", type=int, default=25)
    arguments = parser.parse_args()
    slices = ResizedImages(LodopabImages(arguments.data / "chest_ct", arguments.split), 362)
    images = [slices[index] for index in range(min(arguments.slices, len(slices)))]
    unet = UnetReconstructor(NativeOperator(*half_turn_scan()))
    for name in arguments.cases:
        table = run(images, unet, **CASES[name])
        means = " ".join(
            f"{key}={value:.3f}" for key, value in table[SCORES].astype(float).mean().items()
        )
        print(
            f"{name}, {len(table)} slices: {means} {table.verdict.value_counts().to_dict()}",
            flush=True,
        )


if __name__ == "__main__":
    main()
