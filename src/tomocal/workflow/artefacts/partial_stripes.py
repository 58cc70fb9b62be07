"""Stripes that last for only a part of the scan, and draw a part of a ring."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_WIDEST, _SHORTEST = 3, 4
# The two levels explain this many times what they leave, and this share of a step is sudden.
_CLEAR, _SUDDEN = 5.0, 0.75


@dataclass(frozen=True)
class PartialStripe:
    """`columns` are off by `during` from `start` until before `stop`, and by `otherwise` else."""

    columns: slice
    start: int
    stop: int
    score: float
    during: NDArray[np.float32]
    otherwise: NDArray[np.float32]

    def offsets(self, times: NDArray[np.intp]) -> NDArray[np.float32]:
        """(time, column)."""
        inside = (times >= self.start) & (times < self.stop)
        return np.where(inside[:, None], self.during, self.otherwise)


def partial_stripes(values: NDArray[np.float32]) -> list[PartialStripe]:
    """Of (time, column). Detail of the object comes and goes too, but never all at once."""
    seen = [one for width in range(1, _WIDEST + 1) for one in _of_width(values, width)]
    kept: list[PartialStripe] = []
    for one in sorted(seen, key=lambda one: -one.score):
        if all(
            one.columns.start > k.columns.stop + 1 or k.columns.start > one.columns.stop + 1
            for k in kept
        ):
            kept.append(one)
    return kept


def _of_width(values: NDArray[np.float32], width: int) -> list[PartialStripe]:
    # Each column, less a parabola through two more on each side of them all.
    powers, flanks = np.vander(np.arange(width + 4.0), 3), [0, 1, -2, -1]
    weights = np.eye(width + 4, width, -2, np.float32)
    weights[flanks] = -(powers[2:-2] @ np.linalg.pinv(powers[flanks])).T
    windows = sliding_window_view(values, width + 4, axis=1)
    excess = windows @ weights.mean(axis=1)
    count, columns, mean = len(excess), np.arange(excess.shape[1]), excess.mean(axis=0)
    sums = _running_sums(excess)
    start, stop = np.sort([sums.argmin(axis=0), sums.argmax(axis=0)], axis=0)
    # A single change leaves the other extreme to chance, near one end.
    start, stop = start * (start >= _SHORTEST), np.where(stop > count - _SHORTEST, count, stop)
    length = (stop - start).clip(1, count - 1)
    total = sums[stop, columns] - sums[start, columns]
    height = total * count / (length * (count - length))
    score = total * height / (np.square(excess - mean).sum(axis=0) - total * height + 1e-30)
    found = (score > _CLEAR) & (np.minimum(length, count - length) >= _SHORTEST)
    # At an edge of the object, the slope across the columns changes too.
    rise = values[:, width + 2 : -1] - values[:, 1 : -width - 2]
    rises = _running_sums(rise)
    found &= np.abs(rises[stop, columns] - rises[start, columns]) < np.abs(total)
    # And the edge gets there through the columns nearby, which it changes as fast.
    changes = excess[2:] - excess[:-2]
    fastest = np.pad(np.abs(changes).max(axis=0), width + 3)
    nearby = [fastest[away:][: len(columns)] for away in (0, 1, 2 * width + 5, 2 * width + 6)]
    own = sliding_window_view(values[:, 2:-2], width, axis=1).mean(axis=-1)
    least = np.max([_SUDDEN * np.abs(height), *nearby], axis=0)
    for time, way in ((start, 1), (stop, -1)):
        jumps = [way * changes[(time - back).clip(0, count - 3), columns] for back in (1, 2)]
        is_step = np.max(np.sign(height) * jumps, axis=0) > least
        # In case of doubt the readings themselves must jump, which no edge makes them do.
        a, b, c, d = (own[(time + step).clip(0, count - 1), columns] for step in (-4, -2, 1, 3))
        jumps_itself = way * (c - b - 0.75 * (b - a + d - c)) * height > height**2 / 2
        found &= (time % count == 0) | (is_step & (jumps_itself | (score > 2 * _CLEAR)))
    stripes = []
    for k in np.flatnonzero(found).tolist():
        each, during = windows[:, k] @ weights, slice(start[k], stop[k])
        levels = (np.median(part, axis=0) for part in (each[during], np.delete(each, during, 0)))
        stripes.append(
            PartialStripe(slice(k + 2, k + 2 + width), start[k], stop[k], score[k], *levels)
        )
    return stripes


def _running_sums(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """Of the departures from the mean over time, before each time and after the last."""
    return np.pad((values - values.mean(axis=0)).cumsum(axis=0), ((1, 0), (0, 0)))
