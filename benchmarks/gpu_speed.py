"""`python benchmarks/gpu_speed.py [--tune]`: a cone of 512³ with 720 views on a GPU, beside ASTRA.

The target is a projection plus a backprojection in at most 1.5 times ASTRA's time. `--tune` also
tries other tiles for the two kernels that take nearly all of it.
"""

import argparse
import itertools
import os
from unittest import mock

import torch

from tomocal.operators import kernels
from tomocal.operators.comparison import CASES
from tomocal.operators.devices import chosen_device
from tomocal.operators.speed import astra_seconds, own_jobs, phantom, seconds, timed_operators

TARGET, BOTH = 1.5, ("projection", "backprojection")


def tune(jobs):
    from tomocal.operators.gpu.launching import TILES, Tile

    for kernel, job in zip(("gather", "spread"), BOTH, strict=True):
        times = {}
        for rows, columns, warps in itertools.product((4, 8, 16), (32, 64, 128), (1, 2, 4)):
            if 4 <= rows * columns // (32 * warps) <= 16:
                with mock.patch.dict(TILES, {kernel: (tile := Tile(1, rows, columns, warps))}):
                    times[tile] = seconds(jobs[job])
        print(f"{kernel}, now {TILES[kernel]}:")
        for tile in sorted(times, key=times.get):
            print(f"  {times[tile]:.4f} s  {tile}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--views", type=int, default=720)
    parser.add_argument("--tune", action="store_true")
    asked = parser.parse_args()
    device = chosen_device(asked.device)
    print(torch.cuda.get_device_name(device) if device.type == "cuda" else device)
    if faults := {kernels.triton_fault(*kernel, device) for kernel in CASES} - {None}:
        raise SystemExit(" ".join(faults))

    operator = timed_operators(asked.size, asked.views)["Cone"]
    jobs, times = own_jobs(operator, phantom(operator, device)), {}
    for kind in ("torch", "triton"):
        os.environ["TOMOCAL_KERNELS"] = kind
        times[kind] = {job: seconds(run) for job, run in jobs.items()}
    try:
        times["ASTRA"] = astra_seconds(operator, device)
    except Exception as error:  # Ours are worth having even so.
        print(f"ASTRA is not timed: {error}")
    for kind, own in times.items():
        print(f"{kind}: " + ", ".join(f"{job} {spent:.3g} s" for job, spent in own.items()))
    if "ASTRA" in times:
        ours, theirs = (sum(times[kind][job] for job in BOTH) for kind in ("triton", "ASTRA"))
        print(f"Both together take {ours / theirs:.2f} times ASTRA's time (target {TARGET})")
    if asked.tune:
        tune(jobs)


if __name__ == "__main__":
    main()
