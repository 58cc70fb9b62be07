"""Projection plus backprojection against ASTRA's CPU code.

python benchmarks/operator_speed.py
"""

import astra
import numpy as np
import torch
from timing import median_seconds

from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator


def compare(size, views, rounds):
    geometry, grid = half_turn_scan(size, views)
    operator, image = NativeOperator(geometry, grid), torch.rand(size, size)
    volume = astra.create_vol_geom(size, size)
    angles = np.deg2rad(geometry.angles_deg)
    scanner = astra.create_proj_geom("parallel", geometry.pixel_size, geometry.columns, angles)
    theirs = astra.OpTomo(astra.create_projector("linear", scanner, volume))
    works = [lambda: operator.T(operator(image)), lambda: theirs.BP(theirs.FP(image.numpy()))]
    ours, astras = median_seconds(works, rounds)
    print(f"{size}²: {1e3 * ours:.1f} ms against {1e3 * astras:.1f}, {astras / ours:.1f}×")


if __name__ == "__main__":
    compare(128, 90, rounds=50)
    compare(512, 360, rounds=3)
