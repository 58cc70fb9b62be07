"""Views and pixels that no image shared with the others can explain."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import interpolate, max_pool2d

from tomocal.calibration.direct.data.fringes import GRAIN_PX
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.solve.weights import view_misfits
from tomocal.geometry.gaps import fill_invalid

# Against the median view: this many times its squared misfit, and this share of its signal's RMS.
_TIMES_USUAL, _SHARE_OF_SIGNAL = 16.0, 0.06
# An unfinished fit misses good views too, so it can only tell the gross ones.
_EARLY_SHARE_OF_SIGNAL = 0.3
# The worst views spoil the fit of others, which get another chance without them.
_WORST_TIER = 30.0
# Against what nine pixels in ten stay under, and the height of the line integrals.
_PIXEL_TIMES_USUAL, _PIXEL_SHARE = 8.0, 0.2
# More of them are a fault of the model.
_MOST_PIXELS = 0.08
_FOOT_PX = 3


def outlying_views(solver: Solver, finished: bool) -> NDArray[np.bool_]:
    values, weights, predicted = (
        solver.projection.values,
        solver.projection.weights,
        solver.predicted(),
    )
    # A few spikes do not make a view an outlier, even if a low-pass filter has smeared them.
    sizes = ((values - predicted) * (weights > 0)).abs()
    smeared = 2 * GRAIN_PX / solver.model.nominal.columns * bool(solver.data.grain)
    rest = math.ceil(max(0.97 - smeared, 0.8) * sizes[0].numel())
    most = sizes.flatten(1).kthvalue(rest, 1).values
    misfits = view_misfits(sizes.minimum(most[:, None, None]), weights).cpu().numpy()
    signal = np.nanmedian(view_misfits(values, weights).cpu().numpy())
    usual = max(np.nanmedian(misfits), solver.level.white_noise**2)
    share = _SHARE_OF_SIGNAL if finished else _EARLY_SHARE_OF_SIGNAL
    return misfits > max(_TIMES_USUAL * usual, share**2 * signal, np.nanmax(misfits) / _WORST_TIER)


def without_outlying_pixels(data: Measurements, solver: Solver) -> Measurements | None:
    """`data` with the few pixels masked that the fit misses grossly, or None if they weigh little.

    Robust weights are not enough: blurred into the coarse levels, they have misled the fit already.
    """
    level = solver.data
    sizes = (
        ((level.values - solver.projection.on_detector(solver.predicted())) * (level.weights > 0))
        .abs()
        .nan_to_num()
    )
    usual = torch.quantile(sizes.flatten()[:: max(1, sizes.numel() >> 20)], 0.9)
    least = max(_PIXEL_TIMES_USUAL * float(usual), _PIXEL_SHARE * solver.model.peak)
    gross = sizes > least
    if gross.float().mean() > _MOST_PIXELS or (sizes * gross).norm() <= (sizes * ~gross).norm():
        return None
    # Smoothing has given each a foot, and the image has taken up some of it.
    near = max_pool2d(gross.float(), (1, 2 * _FOOT_PX + 1), 1, (0, _FOOT_PX))
    kept = 1 - interpolate(near * (sizes > least / 4), data.values.shape[2:])
    values = data.values.cpu().numpy().copy()
    fill_invalid(values, kept.cpu().numpy() > 0)
    return replace(data, values=data.values.new_tensor(values), weights=data.weights * kept)
