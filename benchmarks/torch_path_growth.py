"""`python benchmarks/torch_path_growth.py`: how the plain torch kernels' time grows with a cone.

With O(N³) work a view, twice the size takes 8 times as long. The target is at most 10.
"""

import os

import torch
from timing import median_seconds

from tomocal.operators.speed import own_jobs, phantom, timed_operators

VIEWS, SIZES = 60, (64, 128)


def main():
    os.environ["TOMOCAL_KERNELS"] = "torch"
    cones = [timed_operators(size, VIEWS)["Cone"] for size in SIZES]
    small, large = (own_jobs(cone, phantom(cone, torch.device("cpu"))) for cone in cones)
    print(f"{VIEWS} views, {torch.get_num_threads()} threads")
    for job in small:
        before, after = median_seconds([small[job], large[job]], rounds=5)
        print(f"{job}: {before:.2f} s at 64³, {after:.2f} s at 128³: {after / before:.1f} times")


if __name__ == "__main__":
    main()
