"""Line integrals that go below zero, as the fringes of phase contrast do."""

from dataclasses import replace

import numpy as np
import torch
from scipy.fft import dct, idct
from torch import Tensor

from tomocal.calibration.direct.data.measurements import Measurements

_SIGNED = 0.1
_MOST_ATTENUATION = 12.0
_LENGTH_PX = 2.0
# How many neighbours then share their noise.
GRAIN_PX = 4 * _LENGTH_PX


def is_signed(data: Measurements) -> bool:
    """Whether dips below the empty beam recur in the views, beyond their noise."""
    values = _sample(data)
    low, high = values.amin((1, 2)).median(), values.amax((1, 2)).median()
    return bool(-low > _SIGNED * high + 4 * _quiet_noise(values))


def _sample(data: Measurements) -> Tensor:
    values = data.values.transpose(0, 1)[torch.from_numpy(data.used_views())].flatten(1, 2)
    return values[:: max(1, len(values) // 64), :: max(1, values.shape[1] // 16)]


def _quiet_noise(values: Tensor) -> float:
    """From the smoothest columns: beside the object, noise alone makes the roughness."""
    return float(torch.quantile(values.diff().abs().flatten(0, 1).median(0).values, 0.1)) / 0.95


def low_pass_filtered(data: Measurements) -> Measurements:
    """Under a short Lorentzian low-pass across the axis, as in phase retrieval.

    The views stay those of one object in one geometry, but lose fringes too fine for its pixels.
    """
    values = data.values.double().cpu().numpy()
    # Propagation is linear in the intensity, where the values can be its logarithm.
    intensity = np.abs(values).max() < _MOST_ATTENUATION
    frequencies = np.pi * np.arange(values.shape[-1]) / values.shape[-1]
    passed = 1 / (1 + (_LENGTH_PX * frequencies) ** 2)
    smooth = idct(dct(np.exp(-values) if intensity else values) * passed)
    return replace(
        data,
        values=data.values.new_tensor(-np.log(smooth.clip(1e-6)) if intensity else smooth),
        grain=_quiet_noise(_sample(data)) * float(np.sqrt(np.mean(passed**2))),
    )
