"""Tiny data sets in the real layouts, and Unets of toy size."""

import h5py
import nibabel
import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.storage import save_unet
from tomocal.reconstructors.unet import Unet


def blobs(shape, seed=0):
    """A positive image with edges, different for each seed."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), shape[-1] / 12)
    return (0.1 + 0.4 * (field > 0)).astype(np.float32)


def write_lodopab(root, size=32, counts=None):
    root.mkdir(parents=True, exist_ok=True)
    seeds = iter(range(1000))
    for split, files in (counts or {"train": [4, 2], "validation": [2], "test": [3]}).items():
        for number, count in enumerate(files):
            with h5py.File(root / f"ground_truth_{split}_{number:03d}.hdf5", "w") as file:
                file["data"] = np.stack([blobs((size, size), next(seeds)) for _ in range(count)])
    return root


def write_nifti(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(np.asarray(values, np.float32), np.eye(4)), path)


def write_brats(root, cases=4, size=12):
    for case in range(cases):
        write_nifti(root / f"case{case}" / f"case{case}_flair.nii.gz", blobs((size,) * 3, case))
    return root


def toy_unet(dimensions=2, seed=0):
    """A Unet that is not the identity, with batch statistics that matter."""
    torch.manual_seed(seed)
    unet = Unet(dimensions, features=2, poolings=1)
    torch.nn.init.normal_(unet.head.weight, std=0.02)
    unet(torch.rand(2, *(8,) * dimensions))
    return unet.eval()


def write_weights(path, operator, snr=(20, 60)):
    path.parent.mkdir(parents=True, exist_ok=True)
    save_unet(path, toy_unet(len(operator.image_shape)), Scope.of(operator, *snr), "toy data")
    return path
