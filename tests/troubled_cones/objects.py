"""Objects as (volume, voxel size), from the validation heads and the micro-CT volumes."""

from functools import cache

import nibabel
import numpy as np
import tifffile
from scipy import ndimage


@cache
def _scanned(root, name):
    volume = tifffile.imread(next(root.glob(f"volumes/{name}_*.tif"))).astype("f4")
    return (volume - np.quantile(volume, 0.05)).clip(0) / volume.std()


def texture(rng, root, shape, names=("bone", "cement")):
    """One of these volumes, mirrored until it has that shape."""
    cube = _scanned(root, str(rng.choice(names))).transpose(rng.permutation(3))
    firsts = rng.integers(128, size=3)
    padded = np.pad(cube, [(0, side) for side in shape], "symmetric")
    return padded[*(slice(a, a + side) for a, side in zip(firsts, shape, strict=True))]


def head(rng, root, radius):
    paths = sorted(root.glob("head_mri/validation/*.nii.gz"))
    volume = nibabel.load(paths[rng.integers(len(paths))]).get_fdata(dtype="f4").transpose(2, 0, 1)
    volume = ndimage.rotate(
        (volume - 0.05 * volume.max()).clip(0), rng.uniform(0, 360), (1, 2), False, order=1
    )
    return volume, radius / 30


def shell(rng, root, radius):
    volume = _scanned(root, "shell")
    volume = ndimage.zoom((volume - 0.15 * volume.max()).clip(0), 0.5, order=1)
    volume = ndimage.rotate(volume, rng.uniform(20, 70), (0, int(rng.integers(1, 3))), order=1)
    return volume, radius / 48


def core(rng, root, radius, length=130):
    """It is longer than any view."""
    voxel, line = radius / 36, np.arange(90) - 44.5
    x, y = line[:, None] - rng.uniform(-3, 3), line - rng.uniform(-3, 3)
    outline = (36 * (1 - np.hypot(x / 36, y / rng.uniform(28, 36)))).clip(0, 1)
    return (texture(rng, root, (int(length / voxel), 90, 90)) + 0.5) * outline.astype("f4"), voxel


def cell(rng, root, radius):
    """A wound battery: nearly round, and even along its length."""
    line = np.arange(96) - 47.5
    places = line[:, None] + rng.uniform(-5, 5) + 1j * (line + rng.uniform(-5, 5))
    winding = 1 + 0.5 * np.sin(np.abs(places) * rng.uniform(0.6, 0.9) + np.angle(places))
    section = np.where(np.abs(places) < 36, winding, 3) * (39 - np.abs(places)).clip(0, 1)
    return (section * (np.abs(line) < 38)[:, None, None]).astype("f4"), radius / 44


def plate(rng, root, radius):
    """It leaves the view on all sides. A layer of the bone would show one straight band."""
    return texture(rng, root, (int(rng.integers(10, 20)), 340, 340), ["cement"]) + 0.5, 0.6


def with_pins(rng, volume):
    volume, (z, y, x) = (
        volume.copy(),
        np.indices(volume.shape) / np.reshape(volume.shape, (3, 1, 1, 1)),
    )
    density = 12 * volume[volume > 0].mean()
    for a, b, c in rng.uniform(0.35, 0.65, (3, 3)):
        volume[(np.hypot(x - a, y - b) < 0.035) & (np.abs(z - c) < 0.1)] = density
    return volume
