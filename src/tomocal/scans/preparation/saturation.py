"""The reading at which a detector stops counting."""

import math

import numpy as np
from numpy.typing import NDArray

from tomocal.scans.frames import is_measured

_FEWEST_BITS, _LEAST_SHARE = 8, 1e-3


def find_ceiling(raw: NDArray[np.float32]) -> float:
    """The top of a converter's range if the raw values pile up there; otherwise infinity.

    That is a row of binary ones, perhaps shifted up to fill a longer word: 255, 4095 or 65520.
    """
    top = float(raw.max(where=is_measured(raw), initial=0))
    if top < 1 or top != round(top):
        return math.inf
    ones = f"{int(top):b}".rstrip("0")
    piles_up = np.mean(raw == top) > _LEAST_SHARE
    return top if piles_up and "0" not in ones and len(ones) >= _FEWEST_BITS - 1 else math.inf
