"""A list of angles that also has lines for the fields taken before and after the views."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.scans.raw import RawScan

# In steps between views: a stage at rest reads the same to within this.
_AT_REST = 0.05
# A view may be taken twice, so without known fields it takes more to stand for them.
_FEWEST_REPEATS = 3


def drop_angles_of_fields(raw: RawScan) -> None:
    """Only if the repeated angles at the ends leave one way to match the views."""
    views = raw.frames.shape[0]
    if raw.angles is None or raw.frames.picked is not None or views < 3:
        return
    values = raw.angles.values
    if (surplus := values.size - views) <= 0 or not np.isfinite(values).all():
        return
    step = float(np.ptp(values)) / (views - 1)
    fewest = 2 if raw.flat or raw.dark else _FEWEST_REPEATS
    before, after = (_fields_at_start(ends, step, fewest) for ends in (values, values[::-1]))
    ways = [(a, b) for a in before for b in after if a + b == surplus]
    if len(ways) == 1:
        first, last = ways[0]
        raw.warnings.append(
            f"{raw.angles.source} has {values.size} angles for {views} views. The first {first} "
            f"and the last {last} are repeats, which were taken for the fields' and left out."
        )
        raw.angles = replace(raw.angles, values=values[first : first + views])


def _fields_at_start(values: NDArray[np.float64], step: float, fewest: int) -> list[int]:
    """How many there may be. The last of the repeats can be a view, if the turn goes on from it."""
    repeats = int(np.argmax(np.abs(values - values[0]) > _AT_REST * step))
    if repeats < fewest or repeats + 2 > values.size:
        return [0]
    onto, onward = np.diff(values[repeats - 1 : repeats + 2])
    return [repeats - 1, repeats] if abs(onto - onward) < abs(onward) / 2 else [repeats]
