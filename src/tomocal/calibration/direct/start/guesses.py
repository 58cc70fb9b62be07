"""First guesses for the centre and the shifts, which may be too far off for a local fit."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, gaussian_filter1d, shift
from scipy.signal import correlate, find_peaks
from scipy.signal.windows import tukey

from tomocal.calibration.direct.data.extent import is_contained
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.start.mirror import mirror_mismatch, opposite_pairs, preview
from tomocal.calibration.direct.start.rise import steady_rise
from tomocal.geometry import ScanGeometry
from tomocal.geometry.sampling import views_by_angle
from tomocal.geometry.travel import leaves_circle, turns_done, unwound
from tomocal.model.model import Model, Table

Array = NDArray[np.float64]

# Jitter below this share of the detector's width is left to the fit.
_LARGE_JITTER = 0.01
_LEAST_OVERLAP, _PAIRS = 0.1, 32
# The share of the views that a profile is compared with.
_REMEMBERED = 0.125
_FIELDS = {
    "angles": "angles_deg",
    "shifts_along": "shift_v_px",
    "shifts_across": "shift_u_px",
    "centre": "centre_px",
    "tilt": "axis_tilt_deg",
}
_SHIFTS = "shifts_along", "shifts_across"


def starting_tables(data: Measurements, model: Model, start: Table | None = None) -> list[Table]:
    """One table for each plausible centre, with the shifts that go with it. The likeliest first.

    `start` holds the guesses for other blocks.
    """
    start = model.zeros() if start is None else start
    nominal, free = model.geometry(start), model.free
    level = preview(data)
    own = level.on_detector(nominal)
    used = views_by_angle(nominal.angles_deg, level.used_views())
    views = level.values.mean(0).cpu().numpy()[used].astype(np.float64)
    angles, large = nominal.angles_deg[used], _LARGE_JITTER * own.columns
    contained, still = is_contained(level), np.zeros((len(used), 2))

    if contained:
        across = _centres_of_mass(views) - own.centre_px - own.shift_u_px[used]
        offset, jitter = _beyond_circle(across, angles)
        along = (
            _profile_shifts(views)
            if "shifts_along" in free and not nominal.lean_deg
            else still[:, 0]
        )
        moves = np.stack([along - along.mean(), jitter + offset * ("centre" not in free)], axis=1)
        moves *= np.sqrt(np.mean(moves**2, axis=0)) > large
        # A changing background moves the centre of mass too, but smoothly.
        options = [moves, still] if moves.any() and not _jerky(moves, large).any() else [moves]
    elif "shifts_across" in free:
        along, across = _chained_shifts(views)
        moves = np.stack([along - along.mean(), _beyond_circle(across, angles)[1]], axis=1)
        # Detail flows past as the object turns, and a chain follows it. Only jerks are jitter.
        jerky = _jerky(moves, large)
        options = [moves * jerky, still] if jerky.any() else [still]
        # Under leaning rays it circles too, which makes a chain the less likely guess.
        options = options[::-1] if nominal.lean_deg else options
    else:
        options = [still]

    if leaves_circle(nominal):  # Its views show other slices by design.
        options = [option * [0, 1] for option in options]
    elif "shifts_along" in free and not nominal.lean_deg and (rise := steady_rise(level, nominal)):
        climb = rise / level.factor * turns_done(unwound(nominal))[used]
        options = [option * [0, 1] + np.outer(climb, [1, 0]) for option in options]

    tables = []
    for option in options:
        moves = option * [name in free for name in _SHIFTS]
        centres = [own.centre_px]
        if "centre" in free and contained:
            # An uneven background pulls on the centres of mass, but not on the mirror images.
            centres = [own.centre_px + offset]
            mirrored = _mirror_centres(views, angles, moves)[:1]
            centres += [one for one in mirrored if abs(one - centres[0]) > 1.5 * large]
        elif "centre" in free and nominal.lean_deg:
            centres = [*_half_turned_centre(views, angles), own.centre_px]
        elif "centre" in free:
            spread = (own.columns - 1) * np.array([0.3, 0.4, 0.6, 0.7])
            centres = [*(_mirror_centres(views, angles, moves) or spread), own.centre_px]
        shifts = [model.index[name] for name in _SHIFTS]
        for centre in np.clip(centres, 0, own.columns - 1):
            tables.append(table := start.copy())
            table[np.ix_(used, np.array(shifts))] = moves * level.factor
            table[:, model.index["centre"]] = (
                (centre - own.centre_px) * level.factor * ("centre" in free)
            )
    return tables


def table_of(model: Model, geometry: ScanGeometry) -> Table:
    """As much of an earlier fit's geometry as a fit slice by slice has."""
    table = model.zeros()
    for name, field in _FIELDS.items():
        table[:, model.index[name]] = getattr(geometry, field) - getattr(model.nominal, field)
    if "centre_row" in model.free:
        along = table[:, model.index["shifts_along"]]
        table[:, model.index["centre_row"]] = along.mean()
        along[:] = np.round(along - along.mean(), 9)
    return table


def centred_by_mass(level: Measurements, geometry: ScanGeometry, centre: bool) -> ScanGeometry:
    """With the shifts, and the `centre`, that put a whole object's centre of mass on a circle."""
    if not is_contained(level):
        return geometry
    used, shifts = level.used_views(), np.zeros(geometry.views)
    places = _centres_of_mass(level.values.mean(0).cpu().numpy()[used].astype(np.float64))
    middle, shifts[used] = _beyond_circle(
        (places + 0.5) * level.factor - 0.5, geometry.angles_deg[used]
    )
    return replace(geometry, shift_u_px=shifts, centre_px=middle if centre else geometry.centre_px)


def _beyond_circle(places: Array, angles_deg: Array) -> tuple[float, Array]:
    """The constant, and what is left, when a point turning about the axis is fitted to `places`."""
    angles = np.deg2rad(angles_deg)
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    circle = np.linalg.lstsq(basis, places, rcond=1e-6)[0]
    return float(circle[0]), places - basis @ circle


def _jerky(moves: Array, large: float) -> NDArray[np.bool_]:
    """For each direction, whether the second differences are those of a `large` jitter."""
    return np.median(np.abs(np.diff(moves, 2, axis=0)), axis=0) > 0.674 * 6**0.5 * large


def _centres_of_mass(views: Array) -> Array:
    profiles = gaussian_filter1d(views.sum(1), 1.0)
    # Cutting the foot off keeps an uneven background from pulling on the result.
    mass = np.maximum(profiles - 0.03 * profiles.max(1, keepdims=True), 0) + 1e-12
    return mass @ np.arange(mass.shape[1]) / mass.sum(1)


def _profile_shifts(views: Array) -> Array:
    """A slice's mass is the same from every side, so the profiles along the axis must agree.

    They change slowly in a cone, or if the object does. So each is matched with the mean of those
    just before it, on the way there and back.
    """
    slopes = gaussian_filter1d(views.sum(2), 1.0, order=1, mode="nearest")
    reference, shifts, order = slopes[0], np.zeros(len(slopes)), [*range(len(slopes))]
    for count, view in enumerate(order + order[::-1], 1):
        shifts[view] = _best_lag(slopes[view][:, None], reference[:, None])[0]
        moved = shift(slopes[view], -shifts[view], order=1)
        reference = reference + (moved - reference) / min(count, 1 + _REMEMBERED * len(order))
    return shifts


def _chained_shifts(views: Array) -> tuple[Array, Array]:
    """Each view's place, from matching its detail to that of its neighbour in angle."""
    steps = [(0.0, 0.0)] + [_best_lag(b, a) for a, b in pairwise(_detail(views))]
    along, across = np.cumsum(steps, axis=0).T
    return along, across


def _half_turned_centre(views: Array, angles_deg: Array) -> list[float]:
    """Opposite views of a leaning plate are each other, turned about a point on the axis."""
    pairs = zip(*(_detail(views[side]) for side in opposite_pairs(angles_deg, _PAIRS)), strict=True)
    lags = [_best_lag(one, other[::-1, ::-1])[1] for one, other in pairs]
    return [(views.shape[2] - 1 + float(np.median(lags))) / 2] if lags else []


def _detail(views: Array) -> Array:
    detail = gaussian_filter(views, (0, 1, 1)) - gaussian_filter(views, (0, 6, 6))
    # The detector's ends cut every view in the same place, which would match at no shift.
    return detail * tukey(views.shape[2], 0.3)


def _best_lag(moved: Array, reference: Array) -> tuple[float, float]:
    scores = correlate(moved, reference, mode="same", method="fft")
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return (
        _peak(scores[:, column], int(row)) - scores.shape[0] // 2,
        _peak(scores[row], int(column)) - scores.shape[1] // 2,
    )


def _peak(scores: Array, index: int) -> float:
    if not 0 < index < len(scores) - 1:
        return float(index)
    left, top, right = scores[index - 1 : index + 2]
    return index + float((right - left) / (2 * (2 * top - left - right) + 1e-30))


def _mirror_centres(views: Array, angles_deg: Array, moves: Array) -> list[float]:
    """The columns about which opposite views mirror each other best, if any are opposite."""
    columns, scores = views.shape[2], mirror_mismatch(views, angles_deg, moves)
    if scores is None:
        return []
    margin = int(_LEAST_OVERLAP * columns)
    peaks = find_peaks(-scores[margin:-margin], distance=max(1, columns // 10))[0] + margin
    best = peaks[np.argsort(scores[peaks])[:3]]
    # A mirror far worse than the best is no rival.
    return [
        _peak(-scores, int(index)) / 2 for index in best if scores[index] <= 4 * scores[best[0]]
    ]
