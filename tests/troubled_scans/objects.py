"""Specimens cut from the validation images. Lengths are in detector pixels."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import h5py
import nibabel
import numpy as np
from scipy import ndimage

PIXEL = 0.5


@dataclass(frozen=True)
class Specimen:
    """Slices (z, y, x) centred on the axis: one per row, or `pixel` apart in a tilt series."""

    slices: np.ndarray
    pixel: float = PIXEL


def draw_specimen(rng, kinds, motion, data_root):
    chests, heads = _validation_images(Path(data_root))
    chest, head = chests[rng.integers(len(chests))], heads[rng.integers(len(heads))]
    if "interior" in kinds:
        return _wider_than_the_view(rng, chest, motion.columns)
    room = motion.margins["half_acquisition" in kinds] - 3
    reach = room * rng.uniform(0.85 if kinds & {"far_axis", "tube"} else 0.72, 0.98)
    if motion.tilt_series:
        return _section_of_head(rng, head, min(reach, 28))
    if motion.rows or rng.random() < 0.2:
        levels = rng.uniform(24, 40) + 0.6 * np.arange(motion.rows or 1)
        images = _head_slices(head, levels)
    else:
        images = chest[None]
    if "tube" in kinds:
        return _in_a_tube(rng, images, reach)
    return Specimen(_cut_out(rng, images, _grid(reach), reach))


@cache
def _validation_images(root):
    chests = []
    for path in sorted(root.glob("chest_ct/ground_truth_validation_*.hdf5")):
        with h5py.File(path) as file:
            chests.extend(file["data"][()])
    paths = sorted(root.glob("head_mri/validation/*.nii.gz"))
    heads = [nibabel.load(path).get_fdata(dtype=np.float32).transpose(2, 0, 1) for path in paths]
    if not chests or not heads:
        raise FileNotFoundError(f"{root} lacks the validation images of chest_ct or head_mri.")
    return chests, heads


def _grid(reach, pixel=PIXEL):
    """Points as x + iy, with y falling down the rows."""
    half = int(np.ceil(reach / pixel)) + 2
    line = pixel * (np.arange(2 * half) - half + 0.5)
    return line - 1j * line[:, None]


def _heading(rng):
    return np.exp(2j * np.pi * rng.random())


def _inside(distance, radius):
    return np.clip((radius - distance) / PIXEL + 0.5, 0, 1)


def _sample(images, points):
    """The images at `points`, on which they span −1 to 1."""
    at = (np.stack([points.imag, points.real]) + 1) * (images.shape[-1] - 1) / 2
    return np.stack([ndimage.map_coordinates(image, at, order=1) for image in images])


def _head_slices(head, levels):
    below, share = levels.astype(int), (levels % 1)[:, None, None]
    return (1 - share) * head[below] + share * head[below + 1]


def _cut_out(rng, images, points, reach):
    """A disc or ellipse of the images, turned and off-centre, within `reach` of the origin."""
    offset = reach * rng.uniform(0.03, 0.22)
    radius = reach - offset
    local = (points - offset * _heading(rng)) * _heading(rng)
    aspect = 1 if rng.random() < 0.35 else rng.uniform(0.6, 0.95)
    mask = _inside(np.hypot(local.real, local.imag / aspect), radius)
    zoom = rng.uniform(0.75, 1) / radius
    # Without this blur, shrinking a large image would alias its fine detail.
    blur = 0.4 * PIXEL * zoom * images.shape[-1] / 2
    images = ndimage.gaussian_filter(images, (0, blur, blur))
    return mask * _sample(images, local * zoom * _heading(rng))


def _in_a_tube(rng, images, reach):
    points, offset = _grid(reach), reach * rng.uniform(0, 0.15)
    points = points - offset * _heading(rng)
    outer = reach - offset
    inner = outer * rng.uniform(0.88, 0.95)
    sample = _cut_out(rng, images, points, inner * rng.uniform(0.6, 0.9))
    sample /= sample[sample > 0].mean()
    bore = _inside(np.abs(points), inner)
    wall = _inside(np.abs(points), outer) - bore
    return Specimen(sample + rng.uniform(1.5, 4) * wall + rng.uniform(0, 0.8) * bore)


def _wider_than_the_view(rng, chest, columns):
    half_side, pixel = columns * rng.uniform(0.75, 1.1), 0.7
    offset = half_side * rng.uniform(0, 0.15)
    points = _grid(np.sqrt(2) * half_side + offset, pixel) - offset * _heading(rng)
    return Specimen(_sample(chest[None], points * _heading(rng) / half_side), pixel)


def _section_of_head(rng, head, reach):
    """A section up to 20 rows high, which stays in view whatever the shifts along the axis."""
    count = int(rng.uniform(16, 20) / PIXEL)
    levels = rng.uniform(14, 22) + np.linspace(0, 26, count)
    slices = _cut_out(rng, _head_slices(head, levels), _grid(reach), reach)
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    return Specimen(slices * np.minimum((from_end + 1) / 4, 1)[:, None, None])
