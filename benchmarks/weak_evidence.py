"""Angles 1.5° off on nearly round slices: does the error fall, and do the error bars hold?

python benchmarks/weak_evidence.py DATA [--split validation] [--slices 25]

Each slice is masked to a disc and faded toward the disc's mean, so that its angles get ever harder
to see. The bound is Cramér–Rao's for a view's angle if the image were known, RMS over the views.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import tomocal
from tomocal.datasets.images import ResizedImages
from tomocal.datasets.lodopab import LodopabImages
from tomocal.datasets.simulation import Noise, project
from tomocal.datasets.transforms import mask_to_disc
from tomocal.geometry import half_turn_scan

CONTRASTS = 1.0, 0.5, 0.25, 0.15, 0.08
BOUNDS_DEG = 0, 0.25, 0.5, 0.75, 1, np.inf
NOMINAL, GRID = half_turn_scan()


def measure(image, contrast, sample):
    disc = mask_to_disc(torch.ones_like(image))
    mean = (image * disc).sum() / disc.sum()
    true = NOMINAL.angles_deg + np.random.default_rng(sample).normal(0, 1.5, NOMINAL.views)

    def scan(values, turn=0.0):
        return project(values * disc, replace(NOMINAL, angles_deg=true + turn), GRID, "odl")

    detail = contrast * (image - mean)
    clean = scan(mean + detail)
    noisy = Noise(35).measure(clean, sample)
    # Without the disc, whose pixelated rim would pass for detail.
    slopes = scan(detail, 0.5) - scan(detail, -0.5)
    bound = (noisy - clean).std() * (1 / slopes.square().sum(1)).mean().sqrt()
    found = tomocal.calibrate(noisy, NOMINAL.angles_deg, unet=False)
    errors = found.geometry.angles_deg - true
    return {
        "bound": float(bound),
        "before": np.std(NOMINAL.angles_deg - true),
        "after": errors.std(),
        "bar": np.sqrt(np.mean(found.uncertainty.angle_sd_deg**2)),
        "coverage": np.mean(np.abs(errors) < 1.96 * found.uncertainty.angle_sd_deg),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds chest_ct")
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices", type=int, default=25)
    arguments = parser.parse_args()
    slices = ResizedImages(LodopabImages(arguments.data / "chest_ct", arguments.split), 362)
    table = pd.DataFrame(
        measure(slices[index], contrast, len(CONTRASTS) * index + step)
        for index in range(min(arguments.slices, len(slices)))
        for step, contrast in enumerate(CONTRASTS)
    )
    table["fell"] = table.after < 0.999 * table.before
    groups = table.groupby(pd.cut(table.bound, BOUNDS_DEG).rename("bounds"), observed=True)
    print(groups.mean().assign(scans=groups.size()).round(3).to_string())
    seen = table[table.bound < 1]
    print(f"Bound under 1°: the error fell in {seen.fell.sum()} of {len(seen)}, ", end="")
    print(f"with a coverage of {seen.coverage.mean():.1%}; {table.coverage.mean():.1%} over all")
    print(seen[~seen.fell].round(2).to_string() if not seen.fell.all() else "")


if __name__ == "__main__":
    main()
