"""Detector pixels that misbehave in every view: dead ones, erratic ones and gain stripes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

_BLOCKS = 4
_LEAST_VIEWS = 4 * _BLOCKS
_MAD_TO_SD = 1.4826


@dataclass(frozen=True, eq=False)
class Defects:
    """For each (row, column): the offset to subtract, whether it stands out, whether to mask."""

    offset: Values
    striped: Mask
    dead: Mask

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Defects":
        return cls(np.zeros(shape, "f4"), np.zeros(shape, bool), np.zeros(shape, bool))


def fill_invalid(values: Values, valid: Mask) -> None:
    """Interpolate linearly along the last axis, in place. Lines with nothing valid are left."""
    lines = np.nonzero(~valid.all(axis=-1) & valid.any(axis=-1))
    good, block = valid[lines], values[lines]
    size = good.shape[-1]
    position = np.arange(size, dtype=np.int32)
    before = np.maximum.accumulate(np.where(good, position, -1), axis=-1)
    after = np.minimum.accumulate(np.where(good, position, size)[:, ::-1], axis=-1)[:, ::-1]
    line, column = np.nonzero(~good)
    left, right = before[line, column], after[line, column]
    left, right = np.where(left < 0, right, left), np.where(right == size, left, right)
    weight = (column - left) / np.maximum(right - left, 1)
    low, high = block[line, left], block[line, right]
    values[(*(index[line] for index in lines), column)] = low + weight * (high - low)


def find_defects(values: Values, valid: Mask) -> Defects:
    """From a (view, row, column) sample of line integrals. Each row is judged on its own."""
    if len(values) < _LEAST_VIEWS or values.shape[-1] < 16:
        return Defects.none(values.shape[1:])
    values = values.copy()
    dead = ~valid.any(axis=0) | _stuck(values)
    fill_invalid(values, valid & ~dead)
    contrast = np.ptp(values.mean(axis=0), axis=-1, keepdims=True)
    offset, striped = _stripes(values, contrast)
    erratic = _erratic(values - offset, contrast)
    dead |= erratic
    if (again := erratic.any(axis=-1)).any():
        rest = values[:, again]
        fill_invalid(rest, (valid & ~dead)[:, again])
        offset[again], striped[again] = _stripes(rest, contrast[again])
    return Defects(offset, striped & ~dead, dead)


def _stuck(values: Values) -> Mask:
    """Runs of columns that never change, between columns that change in most views."""
    constant = np.ptp(values, axis=0) == 0
    stuck = np.zeros_like(constant)
    for row in np.flatnonzero(constant.any(axis=-1)):
        for (run,) in ndimage.find_objects(ndimage.label(constant[row])[0]):
            sides = [k for k in (run.start - 1, run.stop) if 0 <= k < constant.shape[-1]]
            # A wide run at the edge is vacuum or padding.
            if len(sides) == 2 or (
                sides and run.stop - run.start <= 2 and values[0, row, run.start]
            ):
                changing = np.diff(values[:, row, sides], axis=0) != 0
                stuck[row, run] = changing.mean(axis=0).min() > 0.5
    return stuck


def _stripes(values: Values, contrast: Values) -> tuple[Values, Mask]:
    """Narrow bumps that stay in their column through every quarter of the scan."""
    profiles = np.stack([_static_detail(block) for block in np.array_split(values, _BLOCKS)])
    # A median keeps steps, so the edge of a centred cylinder is not a bump.
    baselines = _running_median(profiles, 9)
    bump, own_error, error = _mean_and_errors(profiles - baselines)
    usual = _MAD_TO_SD * np.median(np.abs(bump), axis=-1, keepdims=True)
    certain = np.abs(bump) > np.maximum(6 * error, 4 * own_error)
    striped = certain & (np.abs(bump) > np.maximum(5 * usual, 0.005 * contrast))
    # Where every column is a little off, as after a noisy flat field, apply a Wiener estimate.
    everywhere = usual > 2 * np.median(own_error, axis=-1, keepdims=True)
    ripple, _, error = _mean_and_errors(profiles - ndimage.gaussian_filter1d(baselines, 3))
    weight = everywhere * (np.abs(ripple) <= 5 * usual) * usual**2 / (usual**2 + error**2 + 1e-30)
    return np.where(striped, bump, ripple * weight).astype("f4"), striped


def _static_detail(values: Values) -> Values:
    """The fine structure along the detector that most of these views share."""
    slopes = np.sort(np.diff(values, axis=-1), axis=0)
    trim = len(slopes) // 4
    slope = slopes[trim : len(slopes) - trim].mean(axis=0)
    trend = _running_median(ndimage.uniform_filter1d(slope, 3, mode="mirror"), 11)
    trend = ndimage.uniform_filter1d(trend, 5, mode="mirror")
    return np.pad(np.cumsum(slope - trend, axis=-1), ((0, 0), (1, 0)))


def _mean_and_errors(estimates: Values) -> tuple[Values, Values, Values]:
    """The mean of the blocks, its standard error, and the usual standard error thereabouts."""
    own = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    nearby = np.maximum(_running_median(own, 15), np.median(own, axis=-1, keepdims=True))
    return estimates.mean(axis=0), own, nearby


def _running_median(values: Values, size: int) -> Values:
    """Along the last axis, as one long line: SciPy's 1D median is many times the faster."""
    half = size // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], mode="reflect")
    return ndimage.median_filter(padded.ravel(), size).reshape(padded.shape)[..., half:-half]


def _erratic(values: Values, contrast: Values) -> Mask:
    """Columns that stray from their neighbours by a different amount in most views."""
    padded = np.pad(values, ((0, 0), (0, 0), (2, 2)), mode="reflect")
    a, b, c, d = (padded[..., k : k + values.shape[-1]] for k in (0, 1, 3, 4))
    lower = np.maximum(np.minimum(a, b), np.minimum(c, d))
    upper = np.minimum(np.maximum(a, b), np.maximum(c, d))
    stray = np.median(np.abs(values - (lower + upper) / 2), axis=0)
    usual = _running_median(stray, 15)
    return (stray > 5 * usual + 0.005 * contrast) & (usual > 0)
