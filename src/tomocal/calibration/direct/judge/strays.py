"""Views that no image shared with the others can explain."""

import math

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct.model.weights import view_misfits
from tomocal.calibration.direct.solve.solver import Solver

# Against the median view: this many times its squared misfit, and this share of its signal's RMS.
_TIMES_USUAL, _SHARE_OF_SIGNAL = 16.0, 0.06
# An unfinished fit misses good views too, so it can only tell the gross ones.
_EARLY_SHARE_OF_SIGNAL = 0.3
# The worst views spoil the fit of others, which get another chance without them.
_WORST_TIER = 30.0


def stray_views(solver: Solver, finished: bool) -> NDArray[np.bool_]:
    values, weights, operator = solver.levelled()
    predicted = solver.predicted(operator)[1]
    # A few spikes do not make a view a stray.
    sizes = ((values - predicted) * (weights > 0)).abs()
    most = sizes.flatten(1).kthvalue(math.ceil(0.97 * sizes[0].numel()), 1).values
    misfits = view_misfits(sizes.minimum(most[:, None, None]), weights).cpu().numpy()
    signal = np.nanmedian(view_misfits(values, weights).cpu().numpy())
    usual = max(np.nanmedian(misfits), solver.white_noise**2)
    share = _SHARE_OF_SIGNAL if finished else _EARLY_SHARE_OF_SIGNAL
    return misfits > max(_TIMES_USUAL * usual, share**2 * signal, np.nanmax(misfits) / _WORST_TIER)
