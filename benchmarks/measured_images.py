"""The default image of each measured scan: cupping, rings, and how well it predicts unseen views.

python benchmarks/measured_images.py DATA [cupping] [rings] [unseen] [pictures FOLDER] [SCAN ...]
"""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from algotom.prep.removal import remove_all_stripe
from matplotlib.figure import Figure
from scipy import ndimage

from tomocal.calibration.result import Imaging
from tomocal.operators import NativeOperator, VolumeOperator
from tomocal.reconstructors.faded_fbp import FadedFbp
from tomocal.scans import open_scan
from tomocal.workflow import apply_geometry, calibrate_scan
from tomocal.workflow.artefacts import corrected
from tomocal.workflow.slabs import Volume

DISC = {
    "angle_range": (0, 360),
    "source_origin": 410.66,
    "source_detector": 553.74,
    "pixel_size": 0.2,
}
WALNUT = {"source_origin": 210.66, "source_detector": 553.74, "pixel_size": 0.4}
MOLAR = {"source_origin": 600, "source_detector": 600, "pixel_size": 1, "angle_range": (0, 239.2)}
SCANS = {
    "ta": ("htc2022/*_ta_full.mat", DISC),
    "tb": ("htc2022/*_tb_full.mat", DISC),
    "solid_disc": ("htc2022/*_solid_disc_full.mat", DISC),
    "wood": ("wood/*.tif", {"angle_range": (0, 360)}),
    "neutron": ("neutron/*.tif", {"angle_range": (0, 360)}),
    "tooth": ("tooth/*.h5", {}),
    "needle": ("needle/*.mrc", {}),
    "stem_plate": ("stem_plate/*.tif", {}),
    "molar": ("molar/views", MOLAR | {"beam": "cone"}),
    "walnut": ("walnut/*.npz", WALNUT | {"beam": "cone"}),
}
BLURS = 0, 0.5, 0.75, 1, 1.5, 2, 3, 4
COARSE_PX = 2


def opened(data, name, **more):
    pattern, settings = SCANS[name]
    return open_scan(next(data.glob(pattern)), **settings | more)


@cache
def fitted(data, name):
    return calibrate_scan(opened(data, name))


def volume(scan, found):
    slabs, rows = Volume(scan, found), found.geometry.rows or 1
    parts = (slice(at, min(at + slabs.step, rows)) for at in range(0, rows, slabs.step))
    return np.concatenate([slabs.reconstructed(part) for part in parts])


def cupping(data, name):
    """How much denser than the core the rim is, at 4 to 24 pixels under the surface."""
    fit = fitted(data, name)
    smooth = ndimage.gaussian_filter(fit.plain, 2)
    matter = smooth > 0.55 * np.percentile(smooth, 90)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(matter))
    matter = ndimage.binary_erosion(matter, iterations=4)
    rim, core = matter & (depth < 24), matter & (depth > depth.max() / 2)
    before, after = (
        one[rim].mean() / one[core].mean() - 1 for one in (fit.plain, fit.calibration.image)
    )
    print(f"{name}: cupping {before:.1%} in plain FBP, {after:.1%} by default", flush=True)


def ring_strength(image, level):
    """The median along circles of the image less its blur over 6 px along the radius, as an RMS."""
    middle, radii = (len(image) - 1) / 2, np.arange(200)
    turns = np.linspace(0, 2 * np.pi, 720, endpoint=False)[:, None]
    polar = ndimage.map_coordinates(
        image, middle + radii * np.array([np.sin(turns), np.cos(turns)]), order=1
    )
    rings = np.median(polar - ndimage.gaussian_filter1d(polar, 6), axis=0)[35:141]
    return np.sqrt(np.mean(rings**2)) / level


def by_algotom(data, name):
    """The shown slice without stripes by `remove_all_stripe`, and with them."""
    fit = fitted(data, name)
    scan, found = opened(data, name, stripes=False), fit.calibration
    sinogram = scan.read(slice(fit.row, fit.row + 1))[0][:, 0]
    both = np.stack([remove_all_stripe(sinogram.copy(), 3, 51, 21), sinogram], 1)
    return FadedFbp(found.geometry, found.grid)(torch.from_numpy(both)).numpy()


def rings(data, name):
    fit, (theirs, untreated) = fitted(data, name), by_algotom(data, name)
    ours = apply_geometry(fit.scan, fit.calibration.geometry, "fbp").calibration.image
    smooth = ndimage.gaussian_filter(untreated, 3)
    level = np.median(smooth[smooth > np.percentile(smooth, 99) / 2])
    images = {
        "untreated": untreated,
        "algotom": theirs,
        "our FBP": ours,
        "default": fit.calibration.image,
    }
    figures = (f"{label} {ring_strength(one, level):.2%}" for label, one in images.items())
    print(f"{name}: rings {', '.join(figures)}", flush=True)


def errors(image, found, views, measured, valid):
    """In coarse and in fine detail, after the best gain, as shares of the views' own."""
    geometry = found.geometry.select_views(views)
    if geometry.mixes_rows or geometry.crosses_slices:
        lowered = (
            -found.geometry.shift_v_px.mean() * found.grid.pixel_size * geometry.crosses_slices
        )
        operator = VolumeOperator(geometry, found.grid, len(image), lowered)
    else:
        operator = NativeOperator(replace(geometry, rows=len(image)), found.grid)
    pair = np.stack([operator(torch.from_numpy(image)).numpy(), measured])
    pair -= pair.mean(axis=(2, 3), keepdims=True)
    smooth = ndimage.gaussian_filter(pair, COARSE_PX, axes=(2, 3) if len(image) > 2 else (3,))
    parts = (one[:, valid].astype(float) for one in (smooth, pair - smooth))
    return [np.sqrt(1 - np.corrcoef(part)[0, 1] ** 2) for part in parts]


def unseen(data, name):
    """Both images are of the same corrected views, and FBP gets its best blur for each figure."""
    fit = fitted(data, name)
    whole = fit.calibration
    hidden = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(whole.used))[::2])
    half = opened(data, name, exclude_views=np.r_[hidden, np.flatnonzero(~whole.used)].tolist())
    found = apply_geometry(half, whole.geometry, plate=whole.plate).calibration
    same = Imaging(artefacts=found.imaging.artefacts)
    measured, valid = (
        one[hidden] for one in corrected(fit.scan, replace(whole, imaging=same)).read()
    )
    # Rays near the rim meet what lies outside the image.
    rim = [side // 8 * (side > 2) for side in valid.shape[1:]]
    valid &= np.pad(np.ones(np.subtract(valid.shape[1:], 2 * np.array(rim)), bool), np.c_[rim, rim])
    ours = errors(volume(half, found), found, hidden, measured, valid)
    fbp = volume(half, replace(found, imaging=same))
    axes = (0, 1, 2) if len(fbp) > 2 else (1, 2)
    blurred = (ndimage.gaussian_filter(fbp, blur, axes=axes) for blur in BLURS)
    best = np.min([errors(one, found, hidden, measured, valid) for one in blurred], axis=0)
    print(
        f"{name}, {found.imaging.method}: unseen views' error in coarse detail {ours[0]:.4f} "
        f"(blurred FBP {best[0]:.4f}), in fine detail {ours[1]:.3f} ({best[1]:.3f})",
        flush=True,
    )


def picture(data, name, folder):
    fit = fitted(data, name)
    if fit.calibration.plate:
        found = fit.calibration
        plain = volume(fit.scan, replace(found, imaging=Imaging()))
        middle = slice(found.grid.size // 2 - 2, found.grid.size // 2 + 2)
        images = [one[:, middle].mean(1) for one in (plain, volume(fit.scan, found))]
    else:
        images = [fit.plain, fit.calibration.image]
    figure = Figure((16, 8), layout="constrained")
    for axes, image, title in zip(
        figure.subplots(1, 2), images, ("Plain FBP", "Default"), strict=True
    ):
        axes.imshow(
            image, cmap="gray", vmin=np.percentile(image, 0.5), vmax=np.percentile(image, 99.5)
        )
        axes.set(title=f"{name}: {title}", xticks=[], yticks=[])
    figure.savefig(folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    root, words = Path(sys.argv[1]), sys.argv[2:]
    parts = {"cupping", "rings", "unseen", "pictures"} & set(words) or {
        "cupping",
        "rings",
        "unseen",
    }
    for scan_name in [word for word in words if word in SCANS] or SCANS:
        if "cupping" in parts and SCANS[scan_name][1] is DISC:
            cupping(root, scan_name)
        if "rings" in parts and scan_name in ("wood", "tooth", "neutron"):
            rings(root, scan_name)
        if "unseen" in parts:
            unseen(root, scan_name)
        if "pictures" in parts:
            picture(root, scan_name, Path(words[words.index("pictures") + 1]))
