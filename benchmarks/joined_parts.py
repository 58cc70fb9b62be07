"""Scans in parts: the measured walnut cut into two, and a simulated folder of Bruker's.

python benchmarks/joined_parts.py DATA [walnut] [bruker] [--pictures FOLDER]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from cone_scans import WALNUT, walnut
from scipy import ndimage

import tomocal
from tomocal.scans.readers.vendors import read_acquisition

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from troubled_cones import objects
from troubled_cones.scoring import placed_landmarks
from troubled_paths.gantry import Gantry
from troubled_paths.scoring import truth_on

ROWS, MOVE = 160, (0.37, -0.28)
BINNING, VIEW_STEP = 17, 4


def seam(image, reference, joins):
    """The RMS difference in the slices around the joins, and in the others that hold the object."""
    errors = np.sqrt(np.square(image - reference).mean((1, 2)) / np.square(reference).mean())
    near = np.abs(np.arange(len(image))[:, None] - joins).min(1) < 6
    others = ~near & (reference.std((1, 2)) > reference.std() / 2)
    return f"{errors[near].mean():.1%} at the joins, {errors[others].mean():.1%} elsewhere"


def cut_walnut(data):
    """The lower rows are moved by a fraction of a pixel both ways."""
    views, angles = walnut(data)
    first = views.shape[1] - ROWS
    lower = ndimage.shift(views, (0, *MOVE), mode="nearest")[:, first:]
    joined = tomocal.calibrate(
        views[:, :ROWS], angles, parts=[lower], reconstruction="fbp", **WALNUT
    )
    slices, size, _ = joined.voxels.shape
    middle = np.array([slices / 2, size / 2, size / 2])
    voxels = middle + np.random.default_rng(0).uniform(-1, 1, (200, 3)) * (12, 50, 50)
    upper, lower = np.split(joined.project_points(voxels), 2)
    apart = np.add(lower, (0, first)) - MOVE[::-1] - upper
    print(
        f"walnut: {joined.verdict}; the parts show a point {np.sqrt(2 * np.mean(apart**2)):.3f} px "
        f"RMS apart, and on average {apart.mean((0, 1)).round(3)}. {joined.warnings}"
    )
    # The uncut scan's slices lie elsewhere, so it is sampled where the joined ones are.
    whole = tomocal.calibrate(views, angles, reconstruction="fbp", **WALNUT)
    same = placed_landmarks(whole.project_points, upper, middle)[0]
    matrix = np.linalg.lstsq(np.c_[voxels, np.ones(len(voxels))], same)[0].T
    reference = ndimage.affine_transform(whole.image, matrix, output_shape=joined.image.shape)
    print(f"  against the uncut scan: {seam(joined.image, reference, [middle[0]])}")
    return joined.image


def bruker(data):
    """The stage's steps are off by up to a pixel each way, and each part has its own axis."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as work:
        folder, out = Path(work, "scan"), Path(work, "out")
        shutil.copytree(
            data / "vendor_files/bruker_connected", folder, copy_function=shutil.copyfile
        )
        scans = [read_acquisition(path) for path in sorted(folder.glob("*~*.log"))]
        voxel, shape = scans[0].voxel_size * BINNING, [n // BINNING for n in scans[0].detector]
        volume, fine = objects.core(rng, data, 33, length=270)
        heights = np.mean([one.position for one in scans]) - [one.position for one in scans]
        gantries = []
        for scan, height in zip(scans, heights / voxel, strict=True):
            views = np.arange(0, scan.views, VIEW_STEP)
            angles = scan.angles_deg[views] + rng.uniform(-0.3, 0.3)
            pose = Gantry.of(
                shape, scan.source_origin / voxel, angles, height, across=rng.normal(1, 0.2)
            )
            gantries.append(pose.moved(np.tile(rng.uniform(-1, 1, 3), (len(views), 1))))
            counts = rng.poisson(57000 * np.exp(-gantries[-1].project(volume, fine) / 150))
            for view, image in zip(views, counts.astype("u2"), strict=True):
                tifffile.imwrite(folder / f"{scan.prefix}{view:08}.tif", image)
        command = sys.executable, "-m", "tomocal", "calibrate", f"scan={folder}", f"out={out}"
        subprocess.run(command, check=True, capture_output=True)
        result = tomocal.load(out)
        image = result.image
    points = rng.uniform(-1, 1, (400, 3)) * (18, 18, np.ptp(heights) / voxel / 2)
    landmarks = np.concatenate([one.landmarks(points) for one in gantries])
    voxels, error = placed_landmarks(result.project_points, landmarks, np.divide(image.shape, 2))
    print(f"bruker: {result.verdict}, {image.shape}; landmarks within {error:.3f} px RMS")
    truth = truth_on(volume, fine, points, image.shape, voxels) / 150 / voxel
    inner, step = slice(shape[0] // 4, -shape[0] // 4), np.ptp(heights) / voxel / (len(scans) - 1)
    joins = (len(image[inner]) - 1) / 2 + step * (np.arange(len(scans) - 1) - len(scans) / 2 + 1)
    print(f"  against the truth: {seam(image[inner], truth[inner], joins)}")
    return image


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("scans", nargs="*", default=["walnut", "bruker"])
    parser.add_argument("--pictures", type=Path, help="a folder for a cut through each volume")
    args = parser.parse_args()
    for name in args.scans:
        found = {"walnut": cut_walnut, "bruker": bruker}[name](args.data)
        if args.pictures:
            plt.imsave(args.pictures / f"{name}.png", found[:, found.shape[1] // 2], cmap="gray")
