"""Detector pixels that misbehave in every view: dead ones, erratic ones and gain stripes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.scans.preparation.stripes import find_stripes
from tomocal.scans.preparation.zingers import angular_neighbours, find_zingers

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

_LEAST_VIEWS = 16
_FLICKERS, _FLICKER_SHARE = 4, 0.04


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
    """From a (view, row, column) sample of line integrals, in order of angle. Row by row."""
    if len(values) < _LEAST_VIEWS or values.shape[-1] < 16:
        return Defects.none(values.shape[1:])
    values = values.copy()
    dead = _failing(valid) | _stuck(values)
    fill_invalid(values, valid & ~dead)
    contrast = np.ptp(values.mean(axis=0), axis=-1, keepdims=True)
    offset, striped = find_stripes(values, contrast)
    dead |= _erratic(values - offset, contrast) | _flickering(values - offset)
    return Defects(offset, striped & ~dead, dead)


def _failing(valid: Mask) -> Mask:
    """Columns that give no reading far more often than those nearby. The rest is no better."""
    share = 1 - valid.mean(axis=0)
    return (share == 1) | (share > 0.2 + 2 * ndimage.median_filter(share, (1, 9), mode="mirror"))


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


def _flickering(values: Values) -> Mask:
    """Hot pixels: columns with far more zingers than chance puts into one."""
    views = np.arange(len(values))
    neighbours = angular_neighbours(views.astype(float), np.ones(len(views), bool))
    counts = find_zingers(values, views, neighbours).sum(0)
    return counts > max(_FLICKERS, _FLICKER_SHARE * len(views)) + 3 * counts.mean()


def _erratic(values: Values, contrast: Values) -> Mask:
    """Columns that, in most views, fit neither side's trend nor the mean of their neighbours."""
    padded = np.pad(values, ((0, 0), (0, 0), (2, 2)), mode="edge")
    a, b, c, d = (padded[..., k : k + values.shape[-1]] for k in (0, 1, 3, 4))
    between, from_left, from_right = (b + c) / 2, 2 * b - a, 2 * c - d
    above = values - np.maximum(np.maximum(from_left, from_right), between)
    below = np.minimum(np.minimum(from_left, from_right), between) - values
    stray = np.median(np.maximum(above, below), axis=0)
    roughness = np.abs(values - between).mean(axis=0)
    usual = ndimage.median_filter(roughness, (1, 15), mode="mirror")
    return stray > 2 * usual + 0.005 * contrast
