"""The constant fill around views that were turned or shifted before they were saved."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.geometry.sampling import spread
from tomocal.scans.frames import Frames

_VIEWS, _LEAST_SHARE_OF_RIM, _NOISY, _BLEED = 5, 0.05, 0.8, 2


def find_padding(frames: Frames) -> NDArray[np.bool_]:
    """Pixels along the rim that never change, next to pixels that always do.

    Vacuum without noise borders on pixels that the object reaches only now and then.
    """
    views = frames.read(spread(frames.shape[0], _VIEWS))
    constant, rim = (views[1:] == views[0]).all(axis=0), np.ones(views.shape[1:], bool)
    rim[1:-1, 1:-1] = False
    if constant[rim].mean() < _LEAST_SHARE_OF_RIM or constant.mean() > 0.6:
        return ~np.ones_like(rim)
    filled = ndimage.binary_propagation(constant & rim, mask=constant)
    widened = ndimage.binary_dilation(filled, iterations=_BLEED)
    beside = views[:, widened & ~filled]
    return widened & (np.count_nonzero(np.diff(beside, axis=0)) > _NOISY * beside[1:].size)
