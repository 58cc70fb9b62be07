"""Time and memory on large simulated scans. Each calibration runs in a process of its own.

python benchmarks/large_scans.py [sinogram] [fbp] [artefacts] [rows] [views]

`sinogram`, `fbp` and `artefacts` take a release from this clone's history.
"""

import resource
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from releases import in_process, released
from scipy.ndimage import gaussian_filter1d
from timing import median_seconds, timed

RELEASE, UNCORRECTING = "2d55e10", "dd53a8d"
OFF_CENTRE = 11.3


def write_scan(path, views, rows, columns, seed=0, shake=1.0, spoilt=False):
    """Balls in a cylinder, with wrong angles, centre and shifts. Returns the angles and shifts.

    A `spoilt` scan has rings and beam hardening.
    """
    generator, radius = np.random.default_rng(seed), 0.4 * columns
    labels = np.arange(views) * 180 / views
    angles = labels + shake * generator.normal(0, 0.2, views)
    shifts = shake * generator.normal(0, 1, views)
    across = np.arange(columns) - (columns / 2 + OFF_CENTRE) - shifts[:, None]
    balls = generator.uniform([-0.6, -0.6, 0, 0.01], [0.6, 0.6, 1, 0.1], (60, 4)) * [
        radius,
        radius,
        rows,
        radius,
    ]
    heights = np.arange(rows)[:, None]
    offsets = gaussian_filter1d(np.random.default_rng(seed).normal(0, 0.01, (rows, columns)), 2)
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
            values = np.log1p(chords / radius) + offsets if spoilt else chords / radius
            data[view] = values + generator.normal(0, 0.005, chords.shape)
    return angles, shifts


def landmark_error(geometry, angles, shifts):
    """The RMS distance in pixels between points of the object and their triangulated places."""

    def rays(degrees):
        return np.column_stack([np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))])

    points = np.random.default_rng(0).uniform(-0.25, 0.25, (2, 200)) * geometry.columns
    axes = geometry.columns / 2 + OFF_CENTRE + shifts - geometry.centre_px - geometry.shift_u_px
    seen, found = rays(angles) @ points + axes[:, None], rays(geometry.angles_deg)
    return np.sqrt(np.square(seen - found @ np.linalg.lstsq(found, seen, rcond=None)[0]).mean())


def calibrated(path, truth, estimate=None, save=False):
    from tomocal.results import Result
    from tomocal.scans import open_scan
    from tomocal.workflow import calibrate_scan

    def work():
        scan = open_scan(path, signal="line_integrals")
        fit = calibrate_scan(scan, estimate=estimate)
        if save:
            Result.from_fit(scan, fit).save(path.with_suffix(""))
        return fit.calibration

    found, seconds = timed(work)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= (1 if sys.platform == "darwin" else 1024) / 1e9
    geometry, sd = found.geometry, found.uncertainty
    errors = geometry.angles_deg - truth[0]
    centre = geometry.centre_px - geometry.columns / 2 - OFF_CENTRE
    said = (
        f"{geometry.shape}: {seconds:.1f} s, {peak:.2f} GB, {found.verdict}; angle error "
        f"{np.abs(errors - errors.mean()).mean():.4f}°, bar {np.median(sd.angle_sd_deg):.4f}°; "
        f"centre error {centre:+.2f} px, bar {sd.centre_sd_px:.2f} px; "
        f"landmarks {landmark_error(geometry, *truth):.3f} px"
    )
    return seconds, peak, said


def measure(folder, *shape):
    path = folder / f"scan_{shape[0]}_{shape[1]}.h5"
    seconds, peak, said = in_process(calibrated, path, write_scan(path, *shape), None, True)
    print(said, flush=True)
    return seconds, peak


def sinogram(folder):
    path, small = folder / "sinogram.h5", folder / "small.h5"
    sources = {"release": released(RELEASE, folder), "now": None}
    for source in sources.values():  # Compiles the kernels.
        in_process(calibrated, small, write_scan(small, 90, 1, 128), source=source)
    cases = [
        (None, 0, 1.0),
        *((["centre"], seed, shake) for shake in (1.0, 0.0) for seed in (0, 1)),
    ]
    for estimate, seed, shake in cases:
        truth, times = write_scan(path, 1800, 1, 2048, seed, shake), []
        for name, source in sources.items():
            seconds, _, said = in_process(calibrated, path, truth, estimate, source=source)
            print(name, estimate or "", "shaky" if shake else "steady", said, flush=True)
            times.append(seconds)
        print(f"{times[1] / times[0]:.2f} of the release's time")


def reconstructed(path, whole, **moves):
    """A slice, the seconds for each one of the `whole` stack, and the artefacts corrected."""
    from tomocal.scans import open_scan
    from tomocal.workflow import apply_geometry, reconstruct_slabs

    def work():
        scan = open_scan(path, signal="line_integrals")
        geometry = replace(scan.geometry, centre_px=1024 + OFF_CENTRE, **moves)
        calibration = apply_geometry(scan, geometry).calibration
        slabs = reconstruct_slabs(scan, calibration) if whole else [[0]]
        return calibration, sum(map(len, slabs))

    (found, count), seconds = timed(work)
    # A release has neither field.
    names = list(getattr(getattr(found, "imaging", None), "artefacts", ()))
    return found.image, seconds / count, names


def fbp(folder):
    from algotom.rec.reconstruction import dfi_reconstruction

    path = folder / "stack.h5"
    write_scan(path, 1800, 256, 2048)
    with h5py.File(path) as file:
        values, radians = file["exchange/data"][:, 32], np.deg2rad(file["exchange/theta"])
    direct = partial(dfi_reconstruction, values, 1024 + OFF_CENTRE, radians, apply_log=False)
    (theirs,) = median_seconds([direct], 3)
    old = in_process(reconstructed, path, False, source=released(RELEASE, folder))[0]
    image, level, _ = reconstructed(path, True)
    shifts = np.random.default_rng(0).normal(0, 1, 1800)
    tilted = reconstructed(path, True, axis_tilt_deg=0.1, shift_v_px=shifts)[1]
    print(
        f"FBP: {level:.2f} s a slice, {theirs / level:.1f}× as fast as algotom ({theirs:.1f} s); "
        f"{theirs / tilted:.1f}× when a tilt and shifts along the axis are undone too; "
        f"{np.linalg.norm(image - old) / np.linalg.norm(old):.2%} from the released image"
    )


def artefacts(folder):
    from algotom.prep.removal import remove_all_stripe
    from algotom.rec.reconstruction import dfi_reconstruction

    path, small = folder / "stack.h5", folder / "small.h5"
    write_scan(path, 1800, 128, 2048, shake=0, spoilt=True)
    with h5py.File(path) as file:
        values, radians = file["exchange/data"][:, 32], np.deg2rad(file["exchange/theta"])

    def by_algotom():
        cleaned = remove_all_stripe(values.copy(), 3, 51, 21)
        dfi_reconstruction(cleaned, 1024 + OFF_CENTRE, radians, apply_log=False)

    (theirs,) = median_seconds([by_algotom], 3)
    _, ours, names = in_process(reconstructed, path, True)
    print(
        f"With {' and '.join(names)}: {ours:.2f} s a slice, {theirs / ours:.1f}× as fast as "
        f"algotom ({theirs:.1f} s)",
        flush=True,
    )
    write_scan(path, 1800, 128, 2048, shake=0)
    write_scan(small, 900, 2, 2048)
    sources, times = (released(UNCORRECTING, folder), None), []
    for source in sources:  # Compiles the kernels.
        in_process(reconstructed, small, True, source=source)
    for source in sources * 2:
        _, seconds, names = in_process(reconstructed, path, True, source=source)
        times.append(seconds)
    old, new = np.reshape(times, (2, 2)).min(axis=0)
    print(
        f"With {' and '.join(names) or 'nothing'}: {new:.2f} s, {new / old:.2f} of {UNCORRECTING}'s"
    )


def rows(folder):
    grown("ten times the rows", *(measure(folder, 120, count, 256) for count in (200, 2000)))


def views(folder):
    grown("five times the views", *(measure(folder, count, 1, 64) for count in (20_000, 100_000)))


def grown(how, few, many):
    print(f"{how}: {many[0] / few[0]:.1f}× the time, {many[1] / few[1]:.2f}× the memory")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sinogram, fbp, artefacts, rows, views)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or parts:
            parts[name](Path(scratch))
