"""Opposite views as mirror images: a check on the axis that needs no reconstruction."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, shift

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.geometry import ScanGeometry
from tomocal.geometry.sampling import views_by_angle
from tomocal.operators.resampling import sample_axis

Array = NDArray[np.float64]

_WIDTH = 256
_MOST_PIXELS = 2_000_000
_NEARLY_OPPOSITE_DEG = 12
_MOST_MISMATCH = 0.3


def preview(data: Measurements) -> Measurements:
    """The data, binned until whole views can be compared quickly."""
    columns = data.values.shape[-1]
    factor = max(1, columns // _WIDTH, round((data.values.numel() / _MOST_PIXELS) ** 0.5))
    return data.binned(min(factor, max(1, columns // 64)))


def mirror_mismatch(views: Array, angles_deg: Array, moves: Array) -> Array | None:
    """For an axis at each half column: 0 if opposite views agree, about 1 if they are unrelated.

    `moves` holds each view's shift (along, across). None if no views are opposite.
    """
    columns, pairs = views.shape[2], opposite_pairs(angles_deg, 16)
    if not pairs.size:
        return None
    one, other = (
        gaussian_filter1d(
            np.concatenate([shift(views[j], -moves[j], order=1, mode="nearest") for j in side]), 1.0
        )
        for side in pairs
    )
    mismatch = np.ones(2 * columns - 1)
    for total in range(len(mismatch)):
        overlap = slice(max(0, total - columns + 1), min(columns, total + 1))
        a, b = one[:, overlap], other[:, overlap][:, ::-1]
        if (spread := a.var(1).mean() + b.var(1).mean()) > 1e-12:
            mismatch[total] = np.mean((a - b) ** 2) / spread
    return mismatch


def opposite_pairs(angles_deg: Array, count: int) -> NDArray[np.intp]:
    """(2, pair): about `count` of the most nearly opposite views; none if none are nearly so."""
    partners, off = _most_opposite(angles_deg)
    firsts = np.flatnonzero((off <= off.min() + 0.5) & (off.min() <= _NEARLY_OPPOSITE_DEG))
    firsts = firsts[:: max(1, len(firsts) // count)]
    return np.stack([firsts, partners[firsts]])


def _most_opposite(angles_deg: Array) -> tuple[NDArray[np.intp], Array]:
    """For each view, the one closest to its opposite, and how many degrees that is off."""
    distinct, firsts = np.unique(angles_deg % 360, return_index=True)
    after = np.searchsorted(distinct, (angles_deg + 180) % 360)
    sides = np.sort(firsts[np.stack([after - 1, after % len(distinct)])], axis=0)
    off = np.abs((angles_deg - angles_deg[sides]) % 360 - 180)
    return np.where(off[0] <= off[1], sides[0], sides[1]), off.min(0)


def contradicts(data: Measurements, geometry: ScanGeometry) -> bool:
    """Whether opposite views exist and fail to mirror each other about the geometry's axis.

    An image can explain a cut-off object for many wrong axes, so a good fit proves too little.
    """
    level = preview(data)
    own, used = level.on_detector(geometry), level.used_views()
    views = level.sinograms(geometry)[0].cpu().numpy().astype(float)
    moves = np.stack([np.zeros(own.views), own.shift_u_px], axis=1)
    mismatch = mirror_mismatch(views[used], own.angles_deg[used], moves[used])
    if mismatch is None:
        # A wrong axis makes the fit leave out the very views that would expose it.
        mismatch = mirror_mismatch(views, own.angles_deg, moves)
    at = int(np.clip(round(2 * own.centre_px), 0, 2 * own.columns - 2))
    return mismatch is not None and bool(mismatch[at] > _MOST_MISMATCH)


def opposites_apart(data: Measurements, geometry: ScanGeometry) -> float:
    """How far a full turn's opposite views are from mirroring each other, against quarter turns."""
    own, order = data.on_detector(geometry), views_by_angle(geometry.angles_deg, data.used_views())
    angles, values = own.angles_deg[order], data.sinograms(geometry)[0][order]
    reach = min(own.centre_px, own.columns - 1 - own.centre_px)
    across = np.linspace(-reach, reach, max(3, round(2 * reach)))
    places = own.centre_px + own.shift_u_px[order, None, None] + across
    views = sample_axis(values, places, dim=-1).cpu().numpy()

    def mismatch(turn: float) -> float:
        wanted = (angles - angles[0] + turn) % 360 + angles[0]
        other = np.interp(wanted, angles, np.arange(len(angles))).round().astype(int)
        return float(np.median(np.square(views - views[other, :, ::-1]).mean((1, 2))))

    return mismatch(180) / max(mismatch(90), 1e-30)
