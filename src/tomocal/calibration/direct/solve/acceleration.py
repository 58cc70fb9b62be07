"""Anderson acceleration with one step of memory.

Gauss–Newton misjudges the curvature along errors that vary slowly over the views: its steps there
alternate in sign, or creep. Two successive proposals show which, and by how much.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from tomocal.model.model import Table

_MOST_EXTRAPOLATION, _MOST_DAMPING = 3.0, 0.7


class Step(NamedTuple):
    image: Tensor
    table: Table


class History(NamedTuple):
    proposed: Step
    taken: Step


def accelerated(proposed: Step, history: History | None, variances: Table) -> Step:
    """The step to take instead of `proposed`."""
    if history is None:
        return proposed
    metric = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0)
    difference = proposed.table - history.proposed.table
    share = (metric * proposed.table * difference).sum() / ((metric * difference**2).sum() + 1e-30)
    share = float(np.clip(share, -_MOST_EXTRAPOLATION, _MOST_DAMPING))
    return Step(
        proposed.image - share * (history.taken.image + proposed.image - history.proposed.image),
        proposed.table - share * (history.taken.table + difference),
    )
