"""The three simulated scans on which images are scored."""

from dataclasses import dataclass

import astra
import numpy as np
import torch

from tomocal.datasets.images import ResizedImages
from tomocal.datasets.lodopab import LodopabImages

SIZE = 192
CASES = {
    "90 views, 35 dB": (np.arange(90) * 2.0, 35),
    "360 views, 30 dB": (np.arange(360) * 0.5, 30),
    "61 views in ±60°, 35 dB": (np.linspace(-60, 60, 61), 35),
}


@dataclass
class Scan:
    truth: np.ndarray
    angles: np.ndarray
    sinogram: np.ndarray


def discs(data, split):
    """The CT slices at twice the size, masked to a disc."""
    images = ResizedImages(LodopabImages(data / "chest_ct", split), 2 * SIZE)
    place = np.linspace(-1, 1, 2 * SIZE)
    inside = np.hypot(place[:, None], place) < 0.95
    return [images[index].squeeze().numpy() * inside for index in range(len(images))]


def simulate(fine, angles, snr, seed):
    """ASTRA projects the fine image, with two rays for each detector pixel."""
    volume = astra.create_vol_geom(len(fine), len(fine))
    scanner = astra.create_proj_geom("parallel", 1.0, len(fine), np.deg2rad(angles))
    operator = astra.OpTomo(astra.create_projector("linear", scanner, volume))
    clean = operator.FP(fine.astype("f4")).reshape(len(angles), -1, 2).mean(-1) / 2
    noise = np.random.default_rng(seed).normal(size=clean.shape)
    noise *= np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-snr / 20)
    truth = torch.nn.functional.avg_pool2d(torch.from_numpy(fine)[None], 2)[0].numpy()
    return Scan(truth, angles, (clean + noise).astype("f4"))


def snr_db(image, truth):
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(image - truth))
