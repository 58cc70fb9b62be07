"""A baseline's settings, searched one at a time on validation slices until none improves.

python benchmarks/baseline_tuning.py CHEST_CT alternating_tv|perturbed_unet|adaptation
"""

import sys
from dataclasses import replace
from functools import cache

import numpy as np

from tomocal.calibration import baselines
from tomocal.datasets.modules import LodopabDataModule
from tomocal.datasets.scanner import Scanner
from tomocal.datasets.simulation import Noise
from tomocal.experiments.trial import Trial
from tomocal.reconstructors import UnetReconstructor

ANGLE_SNRS, LEAST_GAIN_DB = (25, 35), 0.03
SHARED = {
    "sharpness": (0, 0.5, 1, 1.5, 2),
    "relaxation": (0.25, 0.5, 1, 1.5, 2, 3),
    "rounds": (0, 8, 15, 30, 60, 120, 240),
}
GRIDS = {
    "alternating_tv": (
        baselines.AlternatingTvMethod(),
        {
            "first_strength": (2, 4, 8, 16, 32, 64),
            "last_strength": (0.06, 0.125, 0.25, 0.5, 1, 2, 4),
        },
    ),
    "perturbed_unet": (baselines.PerturbedUnetMethod(), {}),
    "adaptation": (
        baselines.AdaptationMethod(),
        {
            "learning_rate": (3e-7, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4),
            "proximity": (0.1, 1, 10, 100, 1000),
        },
    ),
}


def main(root, name):
    images = LodopabDataModule(root, limit=10).dataset("validation")
    unet = UnetReconstructor(Scanner().operator())

    @cache
    def score(method):
        trials = [Trial(method, unet, Noise(angle_snr=snr)) for snr in ANGLE_SNRS]
        rows = [one.run({n: images[n]}).rows[0] for one in trials for n in range(len(images))]
        snr, error = (np.mean([row[key] for row in rows]) for key in ("snr_db", "angle_error_deg"))
        print(f"{snr:.2f} dB, {error:.3f}°: {method}", flush=True)
        return snr

    best, grid = GRIDS[name]
    start = None
    while start != best:
        start = best
        for key, values in (grid | SHARED).items():
            for way in (1, -1):
                while 0 <= (place := values.index(getattr(best, key)) + way) < len(values):
                    if score(other := replace(best, **{key: values[place]})) < (
                        score(best) + LEAST_GAIN_DB
                    ):
                        break
                    best = other
    print(f"Best: {best}")


if __name__ == "__main__":
    main(*sys.argv[1:])
