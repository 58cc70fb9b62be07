"""Detector pixels that misbehave in every view: dead ones, erratic ones and gain stripes."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.geometry.gaps import fill_invalid
from tomocal.scans.preparation.stripes import find_stripes
from tomocal.scans.preparation.zingers import angular_neighbours, find_zingers

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

_LEAST_VIEWS = 16
# Mirrored this far, a stripe at the end of the detector has two flanks like any other.
_RIM = 5
_FLICKERS, _FLICKER_SHARE = 4, 0.04
# An erratic pixel strays upward in this share of the views, and downward too.
_EITHER_WAY = 0.1
_LOUDER, _TOGETHER = 5.0, 0.4
_GLARING = 7.0


@dataclass(frozen=True, eq=False)
class Defects:
    """For each (row, column): the offset to subtract, whether it stands out, whether to mask."""

    offset: Values
    striped: Mask
    dead: Mask

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Defects":
        return cls(np.zeros(shape, "f4"), np.zeros(shape, bool), np.zeros(shape, bool))


def find_defects(values: Values, valid: Mask) -> Defects:
    """From a (view, row, column) sample of line integrals, in order of angle. Row by row."""
    if len(values) < _LEAST_VIEWS or values.shape[-1] < 16:
        return Defects.none(values.shape[1:])
    dead = _failing(valid) | _stuck(values)
    values = values.copy()
    fill_invalid(values, valid & ~dead)
    found = _beside(values, dead)
    # A bad pixel hides the defects next to it, until it is out of the way.
    if (rows := (found.dead & ~dead).any(axis=-1)).any():
        again = _beside(values[:, rows], found.dead[rows])
        for name in ("offset", "striped", "dead"):
            getattr(found, name)[rows] = getattr(again, name)
    return found


def has_glaring_pixels(values: Values, valid: Mask) -> Mask:
    """For each row, at a hundredth of the cost of `find_defects`."""
    steps = np.abs(np.diff(values.mean(axis=0)))
    return (steps.max(axis=-1) > _GLARING * steps.mean(axis=-1)) | ~valid.any(axis=0).all(axis=-1)


def _beside(values: Values, dead: Mask) -> Defects:
    """The further defects, with each row closed up over its `dead` columns."""
    order = np.argsort(dead, axis=-1, kind="stable")
    last = np.maximum((~dead).sum(axis=-1, keepdims=True) - 1, 0)
    places = np.abs(np.arange(-_RIM, dead.shape[-1] + _RIM))
    live = np.take_along_axis(order, np.abs(last - np.abs(last - places)).clip(0, last), -1)
    values = np.take_along_axis(values, live[None], -1)
    contrast = np.ptp(values.mean(axis=0), axis=-1, keepdims=True)
    offset, striped = find_stripes(values, contrast)
    offset, striped = offset[:, _RIM:-_RIM], striped[:, _RIM:-_RIM]
    values = values[..., _RIM:-_RIM] - offset
    failing = _erratic(values, contrast) | _flickering(values) | _loud(values, contrast)
    back = np.argsort(order, axis=-1)
    dead = dead | np.take_along_axis(failing, back, -1)
    offset = np.take_along_axis(offset, back, -1) * (back <= last)
    return Defects(offset, np.take_along_axis(striped, back, -1) & ~dead, dead)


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


def _loud(values: Values, contrast: Values) -> Mask:
    """Columns that change far more from view to view than those nearby, and each on its own."""
    changes = np.diff(values[:: max(1, len(values) // 64)], axis=0)
    size = np.median(np.abs(changes), axis=0)
    loud = size > _LOUDER * ndimage.median_filter(size, (1, 9), mode="mirror") + 0.005 * contrast
    for row, column in np.argwhere(loud):
        around = values[:, row, max(0, column - 3) : column + 4]
        # The columns of a shaking wall move together, and a shaking edge stays between its sides.
        signs = np.sign(changes[:, row, max(0, column - 1) : column + 2])
        together = np.sort(np.abs(np.sign(changes[:, row, column]) @ signs))[-2] / len(signs)
        apart = np.median(np.abs(values[:, row, column] - np.median(around, axis=1)))
        loud[row, column] = together < _TOGETHER and apart > size[row, column] / 2
    return loud


def _erratic(values: Values, contrast: Values) -> Mask:
    """Columns that, in most views, fit neither side's trend nor the mean of their neighbours."""
    padded = np.pad(values, ((0, 0), (0, 0), (2, 2)), mode="edge")
    a, b, c, d = (padded[..., k : k + values.shape[-1]] for k in (0, 1, 3, 4))
    between, from_left, from_right = (b + c) / 2, 2 * b - a, 2 * c - d
    above = values - np.maximum(np.maximum(from_left, from_right), between)
    below = np.minimum(np.minimum(from_left, from_right), between) - values
    stray, roughness = np.maximum(above, below), np.abs(values - between)
    rough = roughness.mean(axis=0)
    usual = ndimage.median_filter(rough, (1, 15), mode="mirror")
    always = np.count_nonzero(stray > 2 * usual + 0.005 * contrast, axis=0) > len(values) / 2
    # One or two bad pixels make up to four columns rough, and a wall that stands still makes more.
    around = sliding_window_view(np.pad(rough, ((0, 0), (5, 5))), 11, axis=-1)
    is_steady = (values - between).std(axis=0) < 0.3 * rough
    always &= ~(is_steady & ((around > (0.1 * rough + 0.5 * usual)[..., None]).sum(axis=-1) > 4))
    # Where the object is rough in some views only, the others tell.
    wide, near = (n * ndimage.uniform_filter1d(roughness, n, mode="mirror") for n in (15, 3))
    often = stray > 3 * (wide - near) / 12 + 0.005 * contrast
    either = np.minimum((often & (above > 0)).mean(axis=0), (often & (below > 0)).mean(axis=0))
    return always | (either > _EITHER_WAY)
