"""Zingers: spikes one or two pixels wide that the views at neighbouring angles do not show."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.geometry.sampling import views_by_angle

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]
Views = NDArray[np.intp]

# A zinger is this many times as high as the row's usual spikes, and any nearby in another view.
_TIMES_HIGHER = 4.0
_LEAST_SHARE_OF_RANGE = 0.25
# A bead's neighbours rise by this share of its height over the pixels within reach.
BEAD_REACH, _SHOULDER = 3, 0.25


def angular_neighbours(degrees: NDArray[np.float64], used: Mask) -> Views:
    """(view, 2): the used views on either side of each view, or the next two at an end."""
    order = views_by_angle(degrees, used)
    neighbours = np.tile(np.arange(len(used))[:, None], 2)
    if len(order) >= 3:
        neighbours[order] = np.stack([np.r_[order[2], order[:-1]], np.r_[order[1:], order[-3]]], 1)
    return neighbours


def find_zingers(values: Values, views: Views, neighbours: Views, contrast: float = 0.0) -> Mask:
    """For `views` of (view, row, column) values, each with its two `neighbours` among them.

    `contrast` is the whole scan's: a row that grazes a small part of the object is all spikes.
    """
    found = np.zeros((len(views), *values.shape[1:]), bool)
    if values.shape[-1] < 8:
        return found
    # No spike is higher than the steepest step, which rules out most views cheaply.
    steps = np.diff(values)
    steepest = np.abs(steps, out=steps).max((1, 2), initial=0)
    suspect = steepest[views] > _LEAST_SHARE_OF_RANGE * contrast
    if suspect.any():
        trios = np.column_stack([views, neighbours])[suspect]
        needed = np.unique(trios)
        trios = np.searchsorted(needed, trios)
        found[suspect] = _zingers(values[needed], trios[:, 0], trios[:, 1:], contrast)
    return found


def _zingers(values: Values, views: Views, neighbours: Views, contrast: float) -> Mask:
    found, columns = np.zeros((len(views), *values.shape[1:]), bool), values.shape[-1]
    # Fine detail of the object moves this far between views, or with their shifts.
    reach = 3 + columns // 12
    for sign in (1, -1):
        heights = _spike_heights(sign * values)
        sampled = heights[views, :, :: max(1, columns // 256)]
        usual = np.quantile(sampled, 0.9, axis=-1, keepdims=True)
        opened = sign * values[views] - heights[views]
        least = np.maximum(
            _TIMES_HIGHER * usual,
            _LEAST_SHARE_OF_RANGE * np.ptp(opened, -1, keepdims=True).clip(contrast),
        )
        view, row = np.nonzero((heights[views] > least).any(-1))
        nearby = ndimage.maximum_filter1d(heights[neighbours[view], row[:, None]], 2 * reach + 1)
        bound = np.maximum(least[view, row], _TIMES_HIGHER * nearby.min(1))
        # Where two edges cross, a spike comes and goes, but not the values that make it up.
        around = ndimage.maximum_filter1d(sign * values[neighbours[view], row[:, None]], 3)
        height = heights[views[view], row]
        # Nothing of the object is that high, so one neighbour may hold a zinger of its own.
        huge = height > _TIMES_HIGHER * least[view, row]
        excess = sign * values[views[view], row] - np.where(huge, around.min(1), around.max(1))
        found[view, row] |= (height > bound) & (excess > np.maximum(height / 2, least[view, row]))
    return found


def are_round(values: Values, views: Views, rows: Views, columns: Views) -> Mask:
    """Whether the spikes at these places go on into both the next row and the next column."""
    steps = np.arange(-BEAD_REACH, BEAD_REACH + 1)
    down, across = (
        side - 1 - np.abs(side - 1 - np.abs(places[:, None] + steps)).clip(max=side - 1)
        for places, side in zip((rows, columns), values.shape[1:], strict=True)
    )
    patches = values[views[:, None, None], down[:, :, None], across[:, None]]
    patches -= np.median(patches, axis=(1, 2), keepdims=True)
    middle, sides = BEAD_REACH, [BEAD_REACH - 1, BEAD_REACH + 1]
    heights = patches[:, middle, middle]
    beside = np.stack([patches[:, sides, middle], patches[:, middle, sides]]) * heights[:, None]
    return beside.max(axis=-1).min(axis=0) > _SHOULDER * heights**2


def without_spikes(values: Values) -> Values:
    """With each spike cut down to a few times the usual ones of its view, which noise makes."""
    for sign in (1, -1):
        heights = _spike_heights(sign * values)
        sampled = heights.reshape(len(values), -1)[:, :: max(1, heights[0].size // 1024)]
        most = _TIMES_HIGHER * np.quantile(sampled, 0.9, axis=-1)[:, None, None]
        values = values - sign * (heights - most.astype("f4")).clip(0)
    return values


def _spike_heights(values: Values) -> Values:
    """How far each pixel rises above the highest ledge of three pixels that fits under the row."""
    padded = np.pad(values, ((0, 0), (0, 0), (2, 2)), mode="reflect")
    ledges = np.minimum(np.minimum(padded[..., :-2], padded[..., 1:-1]), padded[..., 2:])
    return values - np.maximum(np.maximum(ledges[..., :-2], ledges[..., 1:-1]), ledges[..., 2:])
