"""What a consistency fit costs, in plain float32 forward-and-gradient passes of its Unet.

python benchmarks/consistency_speed.py [2d] [3d]

Each dimension runs in a process of its own, so that the peak memory is its own.
"""

import multiprocessing
import resource
import statistics
import sys
import time

import torch

from tomocal.calibration.consistency import ConsistencyMethod
from tomocal.datasets.simulation import Noise, project
from tomocal.datasets.transforms import resize
from tomocal.geometry import half_turn_scan, tilt_series
from tomocal.operators import NativeOperator
from tomocal.reconstructors import UnetReconstructor
from tomocal.reconstructors.storage import load_unet

SCANNERS = {"2d": half_turn_scan, "3d": tilt_series}
WEIGHTS = {"2d": "chest_ct_2d", "3d": "head_mri_3d"}  # Unets without data steps
STEPS = {"2d": 60, "3d": 8}


def step_cost(name, scan, steps):
    """Mean seconds of a step and of a plain Unet pass, timed in turn so that load hits both."""
    projections, _, reconstructor = scan
    unet = load_unet(reconstructor.weights)[0].eval().requires_grad_(False)
    image = reconstructor.operator.fbp(projections)[None].requires_grad_()
    starts, ends = [], []

    def plain_pass(progress):
        starts.append(time.perf_counter())
        torch.autograd.grad(unet(image).square().mean(), image)
        ends.append(time.perf_counter())

    method = ConsistencyMethod(name, min_steps=steps, max_steps=steps)
    method.calibrate(*scan, observer=plain_pass)
    step = statistics.mean(b - a for a, b in zip(ends[1:-1], starts[2:], strict=True))
    return step, statistics.mean(b - a for a, b in zip(starts[1:], ends[1:], strict=True))


def fit_seconds(name, scan):
    start = time.perf_counter()
    ConsistencyMethod(name).calibrate(*scan)
    return time.perf_counter() - start


def measure(kind):
    nominal, grid = SCANNERS[kind]()
    reconstructor = UnetReconstructor(NativeOperator(nominal, grid), WEIGHTS[kind])
    shape, noise = reconstructor.operator.image_shape, Noise(35, angle_snr=35)
    coarse = torch.rand([12] * len(shape), generator=torch.Generator().manual_seed(0))
    clean = project(resize(coarse, shape), noise.miscalibrate(nominal, 0), grid)
    scan = noise.measure(clean, 0), nominal, reconstructor
    ConsistencyMethod(max_steps=1).calibrate(*scan)  # Loads Lightning and the compiled kernels.

    for name in ("spline", "spline_paper"):
        step, plain = step_cost(name, scan, STEPS[kind])
        print(f"{kind} {name}: a step takes {1e3 * step:.1f} ms, {step / plain:.2f}× a Unet pass")
    if kind == "2d":
        spline, field = fit_seconds("spline", scan), fit_seconds("field", scan)
        print(f"{kind} fit: spline {spline:.1f} s, field {field:.1f} s, {field / spline:.2f}×")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{kind} peak memory: {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f} GB")


if __name__ == "__main__":
    for kind in sys.argv[1:] or SCANNERS:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(kind,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)
