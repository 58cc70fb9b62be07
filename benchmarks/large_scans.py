"""Time and memory on large simulated scans. Each calibration runs in a process of its own.

python benchmarks/large_scans.py [sinogram] [rows]
"""

import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from timing import timed

from tomocal.results import Result
from tomocal.scans import open_scan


def write_scan(path, views, rows, columns):
    """Balls in a cylinder, seen with wrong angles, centre and shifts. Returns the true angles."""
    generator, radius = np.random.default_rng(0), 0.4 * columns
    labels = np.arange(views) * 180 / views
    angles = labels + generator.normal(0, 0.2, views)
    across = np.arange(columns) - (columns / 2 + 11.3) - generator.normal(0, 1, (views, 1))
    balls = generator.uniform([-0.6, -0.6, 0, 0.01], [0.6, 0.6, 1, 0.1], (60, 4)) * [
        radius,
        radius,
        rows,
        radius,
    ]
    heights = np.arange(rows)[:, None]
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, columns), "float32")
        file["exchange/theta"] = labels
        for view, (u, turn) in enumerate(zip(across, np.deg2rad(angles), strict=True)):
            chords = np.zeros((rows, columns)) + 0.5 * np.sqrt(np.maximum(radius**2 - u**2, 0))
            for x, y, z, size in balls:
                off = u - x * np.cos(turn) - y * np.sin(turn)
                near = np.abs(off) < size
                chords[:, near] += np.sqrt(
                    np.maximum(size**2 - off[near] ** 2 - (heights - z) ** 2, 0)
                )
            data[view] = chords / radius + generator.normal(0, 0.005, chords.shape)
    return angles


def calibrate_and_save(path):
    from tomocal.workflow import calibrate_scan

    def work():
        scan = open_scan(path, signal="line_integrals")
        fit = calibrate_scan(scan)
        Result.from_fit(scan, fit).save(path.with_suffix(""))
        return fit.calibration

    found, seconds = timed(work)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return found, seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def measure(folder, views, rows, columns):
    path = Path(folder) / f"scan_{views}_{rows}.h5"
    angles = write_scan(path, views, rows, columns)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found, seconds, peak = pool.submit(calibrate_and_save, path).result()
    errors = found.geometry.angles_deg - angles
    error = np.abs(errors - errors.mean()).mean()
    bar = np.median(found.uncertainty.angle_sd_deg)
    print(
        f"{views}×{rows}×{columns}: {seconds:.0f} s, {peak:.2f} GB, angle error {error:.3f}°, "
        f"error bar {bar:.3f}°",
        flush=True,
    )
    return seconds, peak


def astra_fbp(views, columns):
    import astra

    volume = astra.create_vol_geom(columns, columns)
    scanner = astra.create_proj_geom("parallel", 1.0, columns, np.arange(views) * np.pi / views)
    operator = astra.OpTomo(astra.create_projector("linear", scanner, volume))
    return timed(lambda: operator.reconstruct("FBP", np.ones((views, columns), np.float32)))[1]


def sinogram(folder):
    seconds, fbp = measure(folder, 1800, 1, 2048)[0], astra_fbp(1800, 2048)
    print(f"ASTRA's FBP: {fbp:.0f} s; the calibration takes {seconds / fbp:.1f}× as long")


def rows(folder):
    few, many = (measure(folder, 120, count, 256) for count in (200, 2000))
    print(
        f"ten times the rows: {many[0] / few[0]:.1f}× the time, {many[1] / few[1]:.2f}× the memory"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ["sinogram", "rows"]:
            {"sinogram": sinogram, "rows": rows}[part](scratch)
