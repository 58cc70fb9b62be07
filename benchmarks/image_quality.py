"""The delivered image beside FBP and svmbir, with the geometry known.

python benchmarks/image_quality.py DATA [test|validation]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import svmbir
import torch
from image_scans import CASES, discs, simulate, snr_db
from scipy import ndimage
from timing import timed

from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry


def by_tomocal(scan, reconstruction):
    """The time includes preparing the scan, and choosing the method and its strength."""
    prepared = scan_from_arrays(scan.sinogram, scan.angles)
    return apply_geometry(prepared, prepared.geometry, reconstruction).calibration.image


def by_svmbir(scan, cache):
    volume = svmbir.recon(
        scan.sinogram[:, None],
        np.deg2rad(scan.angles),
        verbose=0,
        svmbir_lib_path=cache,
        num_threads=torch.get_num_threads(),
    )
    return volume[0].T


def even_regions(truth):
    """Tissue that varies by under 5% over 5×5 pixels, in connected parts of 200 pixels or more."""
    mean = ndimage.uniform_filter(truth, 5)
    spread = np.sqrt(np.maximum(ndimage.uniform_filter(truth**2, 5) - mean**2, 0))
    labels, count = ndimage.label((spread < 0.05 * mean) & (mean > 0.25 * truth.max()))
    parts = (labels == label for label in range(1, count + 1))
    return [part for part in parts if part.sum() >= 200]


def grey_errors(images, scans):
    """In percent: of each slice's even regions together, and of each region."""
    slices, regions = [], []
    for image, scan in zip(images, scans, strict=True):
        if parts := even_regions(scan.truth):
            errors = [image[m].mean() / scan.truth[m].mean() - 1 for m in (sum(parts) > 0, *parts)]
            slices.append(errors[0])
            regions += errors[1:]
    return 100 * np.abs(slices), 100 * np.abs(regions)


def compare(scans, cache):
    methods = {
        "FBP": partial(by_tomocal, reconstruction="fbp"),
        "auto": partial(by_tomocal, reconstruction="auto"),
        "svmbir": partial(by_svmbir, cache=cache),
    }
    by_tomocal(scans[0], "auto")  # Loads the compiled kernels.
    runs = [[timed(partial(method, scan)) for method in methods.values()] for scan in scans]
    scores, times = {}, {}
    for name, results in zip(methods, zip(*runs, strict=True), strict=True):
        images, times[name] = zip(*results, strict=True)
        scores[name] = np.array([snr_db(a, b.truth) for a, b in zip(images, scans, strict=True)])
        slices, regions = grey_errors(images, scans)
        print(
            f"  {name}: {scores[name].mean():.2f} dB, {np.mean(times[name]):.3f} s; grey levels "
            f"off by {slices.mean():.2f}% (at most {slices.max():.2f}%) in a slice's even regions, "
            f"{regions.mean():.2f}% (at most {regions.max():.2f}%) in each of {len(regions)}"
        )
    lead, ours, theirs = scores["auto"] - scores["svmbir"], np.mean(times["auto"]), times["svmbir"]
    print(
        f"  lead {lead.mean():+.2f} dB, at least {lead.min():+.2f} dB; svmbir takes "
        f"{theirs[0] / ours:.1f}× as long for a new geometry, {np.mean(theirs) / ours:.1f}× over "
        f"the {len(scans)} slices, {np.mean(theirs[1:]) / ours:.1f}× once its matrix is cached",
        flush=True,
    )


if __name__ == "__main__":
    images = discs(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "test")
    for case, (angles, snr) in CASES.items():
        print(case)
        with tempfile.TemporaryDirectory() as folder:
            compare([simulate(one, angles, snr, seed) for seed, one in enumerate(images)], folder)
