"""Volumes (z, y, x) in voxels of half a detector pixel."""

import numpy as np
from scipy import ndimage
from troubled_cones.objects import texture

FILLINGS = ("porous", "grainy", "bone", "phases", "solid", "tube")


def specimen(rng, root, shape, filling, radius):
    """Within `radius` voxels of the axis."""
    places = _places(shape)
    is_round = filling == "solid" or rng.random() < 0.3
    moved = places - radius * rng.uniform(0, 0.12) * np.exp(2j * np.pi * rng.random())
    waves = sum(
        rng.uniform(0, 0.2 / k) * np.cos(k * np.angle(moved) + rng.uniform(0, 7)) for k in (2, 3, 4)
    )
    outline = 1 + waves * (not is_round)
    reach = radius * (0.7 if filling == "tube" else 0.88) * outline / outline.max()
    volume = _filling(rng, root, shape, filling) * _within(np.abs(moved), reach)
    if filling == "tube":  # Exactly round the axis, like a ring.
        middle = radius * rng.uniform(0.88, 0.95)
        volume += rng.uniform(0.5, 2) * _within(np.abs(np.abs(places) - middle), rng.uniform(2, 5))
    return volume.astype("f4")


def surround(rng, shape):
    """Faint and porous, and as wide as the volume."""
    pores = _smooth_noise(rng, shape, rng.uniform(3, 6)) < rng.uniform(0.6, 1.2)
    return (rng.uniform(0.05, 0.15) * pores * (np.abs(_places(shape)) < shape[1] / 2)).astype("f4")


def pins(rng, shape, radius):
    """One to four rods along the axis. In a volume some of them end."""
    volume, heights = np.zeros(shape, "f4"), np.linspace(-1, 1, shape[0])[:, None, None]
    for _ in range(rng.integers(1, 5)):
        middle = radius * rng.uniform(0.1, 0.5) * np.exp(2j * np.pi * rng.random())
        rod = _within(np.abs(_places(shape) - middle), max(3, radius * rng.uniform(0.03, 0.07)))
        ends = np.abs(heights - rng.uniform(-0.2, 0.2)) < rng.uniform(0.3, 1.2) + (shape[0] < 8)
        np.maximum(volume, rod * ends, out=volume)
    return volume


def _filling(rng, root, shape, filling):
    coarse = _smooth_noise(rng, shape, rng.uniform(3, 7))
    if filling == "porous":
        return 1.0 * (coarse < rng.uniform(0.7, 1.4))
    if filling == "phases":
        return np.array([0.5, 1, 1.6])[np.digitize(coarse, [-0.7, 0.8])]
    if filling == "solid":
        return np.ones(shape)
    names = ["bone" if filling == "bone" else "cement"]
    small = texture(rng, root, tuple(side // 2 + 1 for side in shape), names)
    fine = ndimage.zoom(small, 2, order=1)[*map(slice, shape)]
    return fine / fine.mean() + rng.uniform(0.1, 1)


def _smooth_noise(rng, shape, width):
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, "f4"), width, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def _places(shape):
    line = np.arange(shape[1]) - (shape[1] - 1) / 2
    return line + 1j * line[:, None]


def _within(distance, radius):
    return np.clip(radius - distance + 0.5, 0, 1)
