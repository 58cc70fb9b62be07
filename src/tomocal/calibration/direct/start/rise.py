"""A first guess of a helix. A slice has the same mass from every side, so it can be followed."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates
from scipy.signal import correlate

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.geometry import ScanGeometry
from tomocal.geometry.travel import turns_done, unwound

# A scan is a helix if the object rises by more than this share of the view's height in all.
HELICAL = 0.15
# Profiles along the axis are compared at about this many rows and views in a turn.
_ROWS, _VIEWS = 48, 60
# In heights of the view for each turn. No steeper helix sees a slice from all sides.
_STEEPEST = 2.5
_FOLLOWING = 0.15


def steady_rise(data: Measurements, geometry: ScanGeometry) -> float:
    """By how many unbinned rows the views' profiles climb in a turn; 0 unless they clearly do."""
    turns, used = turns_done(unwound(geometry)), data.used_views()
    if min(data.values.shape[1:3]) < 8 or data.heights is not None or np.diff(turns).min() < 0:
        return 0.0
    profiles = data.values.mean((0, 3)).double().cpu().numpy()[used]
    factor = max(1, profiles.shape[1] // _ROWS)
    fine, coarse = (gaussian_filter1d(profiles, sd * factor, mode="nearest") for sd in (1.5, 6))
    detail = (fine - coarse)[:, ::factor]
    per_turn = min(_VIEWS, len(turns) / max(np.ptp(turns), 1e-3))
    times = np.round((turns[used] - turns[0]) * per_turn).astype(int)
    sums, counts = np.zeros((2, times[-1] + 1, rows := detail.shape[1]))
    np.add.at(sums, times, detail)
    np.add.at(counts, times, 1)

    lags = np.arange(1, max(2, min(per_turn, len(sums))))
    rises = np.arange(-round(4 * _STEEPEST * rows), 4 * _STEEPEST * rows + 1) / 4
    places = np.broadcast_arrays(len(sums) - 1 + lags, rows - 1 + np.outer(rises, lags) / per_turn)
    products, pairs = (
        map_coordinates(correlate(one, one, method="fft"), places, order=1).sum(1)
        for one in (sums, counts)
    )
    likeness = products / pairs.clip(1) / (np.mean(detail**2) + 1e-300)
    rise = rises[likeness.argmax()]
    is_clear = likeness.max() > _FOLLOWING and abs(rise) * np.ptp(turns) > HELICAL * rows
    return float(rise * factor * data.factor * is_clear)
