"""Gain stripes: offsets that stay in their column, told apart from the object's static edges."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

_WIDEST = 4
_MAD_TO_SD = 1.4826
# The weights that evaluate a parabola, fitted to 15 columns, at the middle one.
_SMOOTHING = np.linalg.pinv(np.vander(np.arange(-7.0, 8.0), 3))[-1]


def find_stripes(values: Values, contrast: Values) -> tuple[Values, Mask]:
    """The offset of each (row, column), and which of them stand out from their neighbours."""
    slopes = np.sort(np.diff(values, axis=-1), axis=0)
    quarter = len(slopes) // 4
    slope = slopes[quarter:-quarter].mean(axis=0)
    # The standard error of that mean. Moving features of the object count as noise.
    error = (slopes[-quarter - 1] - slopes[quarter]) * (0.8 / len(slopes) ** 0.5)
    error = np.maximum(error, np.median(error, axis=-1, keepdims=True))
    ripple_sd = _ripple_sd(slope, error, contrast)
    least = np.maximum(np.maximum(5 * error, 5 * ripple_sd), 0.005 * contrast)
    boxes = np.zeros(values.shape[1:], "f4")
    # A second pass finds stripes whose flanks were spoilt by those of the first.
    for width in 2 * list(range(1, _WIDEST + 1)):
        boxes += _boxes(slope - np.diff(boxes), least, width)
    boxes += _wide_boxes(slope - np.diff(boxes), least)
    ripple = _ripple(slope - np.diff(boxes), ripple_sd)
    return (boxes + ripple).astype("f4"), boxes != 0


def _boxes(slope: Values, least: Values, width: int) -> Values:
    """Runs of `width` columns entered and left by equal, sudden jumps, amid even slopes."""
    around = sliding_window_view(np.pad(slope, ((0, 0), (2, 2)), "edge"), width + 5, axis=-1)
    bend = (around[..., -2] - around[..., 1]) / (width + 2)
    excess = around - around[..., 1:2] - bend[..., None] * np.arange(-1, width + 4, dtype="f4")
    rise, fall = excess[..., 2], -excess[..., -3]
    height = (rise + fall) / 2
    unevenness = np.abs(np.delete(excess, [2, width + 2], axis=-1)).max(axis=-1)
    found = np.abs(height) > np.maximum(least[:, :-width], least[:, width:])
    found &= np.maximum(np.abs(rise - fall), unevenness) < 0.4 * np.abs(height)
    # An object's foot, mirrored at the detector's end, bends the slope as much but never jumps.
    for jump, way in ((2, 1), (width + 2, -1)):
        beyond = around[..., [jump]] - around[..., [jump - 1, jump + 1]]
        found &= (way * beyond * height[..., None]).min(axis=-1) > height**2 / 2
    offsets = np.zeros((len(slope), slope.shape[-1] + 1), "f4")
    for k in range(1, width + 1):
        offsets[:, k : k + height.shape[-1]] += height * found
    return offsets


def _wide_boxes(slope: Values, least: Values) -> Values:
    """The same for wider runs, whose two jumps are found one by one."""
    around = sliding_window_view(np.pad(slope, ((0, 0), (2, 2)), "edge"), 5, axis=-1)
    flanks = np.delete(around, 2, axis=-1)
    jumps = slope - flanks.mean(axis=-1)
    found = np.abs(jumps) > np.maximum(least, np.ptp(flanks, axis=-1) / 0.3)
    offsets = np.zeros((len(slope), slope.shape[-1] + 1), "f4")
    for (row, first), (same, last) in pairwise(np.argwhere(found)):
        rise, fall = jumps[row, first], -jumps[same, last]
        if (
            row == same
            and last - first < slope.shape[-1] / 8
            and abs(rise - fall) < 0.2 * abs(rise + fall)
        ):
            offsets[row, first + 1 : last + 1] += (rise + fall) / 2 * (not offsets[row, first])
    return offsets


def _ripple_sd(slope: Values, error: Values, contrast: Values) -> Values:
    """Per row, the size of an independent offset in every column; 0 unless it is evident."""
    fourth = np.diff(slope, 3)
    sd = _MAD_TO_SD * np.median(np.abs(fourth), axis=-1, keepdims=True) / 70**0.5
    # High differences of white noise alternate in sign, and those of an object do not.
    white = (fourth[:, 1:] * fourth[:, :-1] < 0).mean(axis=-1, keepdims=True) > 0.6
    margin = 1 + 6 / slope.shape[-1] ** 0.5
    noise = np.median(error, axis=-1, keepdims=True)
    return sd * (white & (sd > margin * noise) & (sd > 3e-4 * contrast))


def _ripple(slope: Values, sd: Values) -> Values:
    """The fine detail of the static profile, damped where there is more than `sd` explains."""
    profile = np.pad(np.cumsum(slope, axis=-1, dtype=np.float64), ((0, 0), (1, 0)))
    detail = profile - ndimage.convolve1d(profile, _SMOOTHING, mode="nearest")
    power = ndimage.uniform_filter1d(detail**2, 15)
    return detail * np.minimum(1, 2 * sd**2 / np.maximum(power, 1e-30))
