"""A full turn ends where it began. So does whatever a fault of the model makes up along it."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Each end is the median of this many views, so that a spoilt first or last one proves nothing.
_END_VIEWS = 3
_DEVIATIONS = 6.0


def fails_to_close(fitted: Array, angles_deg: Array) -> bool:
    """Whether corrections, in order of angle, jump from the end of a full turn to its start."""
    if len(fitted) < 8 * _END_VIEWS:
        return False
    step = np.ptp(angles_deg) / (len(angles_deg) - 1)
    if abs(np.ptp(angles_deg) - 360) > _END_VIEWS * step:
        return False
    jump = np.median(fitted[-_END_VIEWS:]) - np.median(fitted[:_END_VIEWS])
    apart = 2 * _END_VIEWS
    return bool(abs(jump) > _DEVIATIONS * np.std(fitted[apart:] - fitted[:-apart]))
