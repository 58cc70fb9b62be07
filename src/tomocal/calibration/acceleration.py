"""Anderson acceleration with one step of memory.

Gauss–Newton misjudges the curvature along errors that vary slowly over the views: its steps there
alternate in sign, or creep. Two successive proposals show which, and by how much.
"""

from typing import Any

import numpy as np

from tomocal.model.block import Array

_MOST_EXTRAPOLATION, _MOST_DAMPING = 3.0, 0.7

Step = tuple[Any, ...]
"""The change of the blocks' values, and of whatever goes with them."""


def accelerated(proposed: Step, history: tuple[Step, Step] | None, variances: Array) -> Step:
    """The step to take instead of `proposed`, after the one proposed and the one taken last."""
    if history is None:
        return proposed
    metric = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0)
    difference = proposed[0] - history[0][0]
    share = (metric * proposed[0] * difference).sum() / ((metric * difference**2).sum() + 1e-30)
    share = float(np.clip(share, -_MOST_EXTRAPOLATION, _MOST_DAMPING))
    return tuple(
        now - share * (taken + now - before)
        for now, before, taken in zip(proposed, *history, strict=True)
    )
