"""The ladder of models: a group must explain unseen patches better than its absence."""

from dataclasses import dataclass

import numpy as np

from tomocal.calibration.plate.error_bars import Errors
from tomocal.calibration.plate.parabola import Parabola
from tomocal.calibration.plate.prior import Prior
from tomocal.calibration.plate.unknowns import UNKNOWNS

# The gain that a group needs, in standard deviations of luck, and the size of its corrections, in
# error bars. A stage's angles are seldom wrong, and faults of the model imitate small errors.
_NEEDED, _USUALLY_NEEDED = {"angles": (3.0, 2.5)}, (1.0, 0.6)


@dataclass(frozen=True)
class Rung:
    """`gain` is in the held-out log-likelihood, and `luck` its standard deviation by chance."""

    gain: float
    luck: float
    wins: bool
    stands_out: bool

    @property
    def holds(self) -> bool:
        return self.wins and self.stands_out


def climb_down(parabola: Parabola, prior: Prior, errors: Errors) -> tuple[Prior, dict[str, Rung]]:
    """The prior without each per-view group that does not hold, tried from the top rung down."""
    rungs, fullest = {}, prior
    for name in [name for name in prior.free if UNKNOWNS[name].per_view]:
        needed_gain, needed_size = _NEEDED.get(name, _USUALLY_NEEDED)
        gain, chances = 0.0, []
        for quarter in range(4):
            fuller, simpler = (
                parabola.likeliest(one, fullest.free, quarter)
                for one in (prior, prior.without([name]))
            )
            gain += parabola.height(simpler, quarter) - parabola.height(fuller, quarter)
            chances += list(parabola.slopes[parabola.quarters == quarter] @ (simpler - fuller))
        luck = float(np.linalg.norm(chances))
        rows = np.eye(len(parabola.at))[prior.placement.places[name]]
        size = np.linalg.norm(rows @ parabola.likeliest(prior, fullest.free))
        stands_out = size > needed_size * np.linalg.norm(errors.sd(rows - rows.mean(0)))
        rungs[name] = Rung(gain, luck, gain > needed_gain * luck, bool(stands_out))
        prior = prior if rungs[name].holds else prior.without([name])
    return prior, rungs
