"""Per-view corrections, shrunk frequency by frequency by how well they replicate.

Over the views in order of angle, the true errors are taken to be jitter plus a slow drift. Each
cosine mode is measured with its own error, which is largest for slow waves: an image can imitate
those. The result is averaged over the sizes of jitter and drift, none included.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct
from scipy.ndimage import median_filter
from scipy.special import softmax

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# The prior odds of no error at all, of jitter alone, and of a drift as well.
_ODDS = 0.5, 0.49, 0.01
_SIZES = np.geomspace(0.5, 1e6, 40)
_LONE_DEVIATIONS = 6.0
# Normal values give 0.62, give or take 0.05.
_NORMAL_BULK = 0.57
# How far a mode that the fit's own prior held back may be scaled up again.
_MOST_RESTORED = 2.0
_NEGLIGIBLE, _VALUES_AT_ONCE = 1e-15, 2**16


@dataclass(frozen=True, eq=False)
class Shrunk:
    """`variance` is the mean over the views of the squared error of `values`.

    `lone` is the part of them that single views far off account for. `chance_of_none` is that of
    no other error, and `size` the likely RMS of the other errors that are believed in.
    """

    values: Array
    lone: Array
    variance: float
    chance_of_none: float
    size: float


def modes(values: Array) -> Array:
    return dct(values, norm="ortho")


def power(samples: Array) -> Array:
    """Each mode's mean square over (sample, view), pooled with its neighbours within 20%."""
    sums = np.r_[0, np.mean(modes(samples) ** 2, axis=0).cumsum()]
    index = np.arange(samples.shape[-1])
    first, stop = index - index // 5, np.minimum(index + index // 5 + 1, len(index))
    return (sums[stop] - sums[first]) / (stop - first)


def unpinned(values: Array, pinned: Array) -> Array:
    """`values`, (..., view), without the orthonormal patterns in `pinned`, (pattern, view)."""
    return values - values @ pinned.T @ pinned


def jumps(fitted: Array) -> Array:
    return fitted - median_filter(fitted, 5, mode="mirror")


def stand_out(fitted: Array, error: float) -> Mask:
    """The views that are far off by themselves, given the `error` of one view."""
    usual = max(error, 1.4826 * float(np.median(np.abs(fitted - np.median(fitted)))))
    return np.abs(jumps(fitted)) > _LONE_DEVIATIONS * usual


def _widespread(values: Array) -> float:
    """1 if the values spread as normal ones do; less if a tenth of them hold most of the power."""
    squares = np.sort(values**2)
    bulk = squares[: math.ceil(0.9 * len(squares))].mean() / max(squares.mean(), 1e-30)
    return min(1.0, math.sqrt(bulk / _NORMAL_BULK))


def shrink(
    fitted: Array,
    passed: Array,
    errors: Array,
    pinned: Array,
    confirmed: Mask | None = None,
    restores: bool = True,
) -> tuple[Shrunk, Shrunk]:
    """The corrections if a drift beyond the jitter is real, and if it is an artefact.

    `fitted` holds the share `passed` of each mode; `errors` are the whole modes' variances. Given
    the views that are `confirmed` to be far off, any others that stand out are taken for mistakes.
    Unless it `restores` what the fit's prior held back, no mode comes out larger than fitted.
    """
    floor = float(np.median(errors))
    # A single view far off is a fact about that view, not about every frequency.
    lone = jumps(fitted) * stand_out(fitted, np.sqrt(floor))
    if confirmed is not None:
        fitted, lone = fitted - lone * ~confirmed, jumps(fitted) * confirmed
    rest = unpinned(fitted - lone, pinned)
    measured = modes(rest) / passed

    room = (1 - (modes(pinned) ** 2).sum(0)).clip(0) if len(pinned) else np.ones(len(fitted))
    slow = 1 / np.maximum(np.arange(len(fitted)), 1) ** 2
    jitter, drift = (one.reshape(-1, 1) for one in np.meshgrid(*[np.r_[0, floor * _SIZES]] * 2))
    kinds = np.where(drift > 0, 2, jitter > 0).ravel()
    odds = (np.array(_ODDS) / np.bincount(kinds))[kinds]

    def misfit(part: slice) -> Array:
        total = (jitter[part] + drift[part] * slow) * room + errors
        return (np.log(total) + measured**2 / total)[:, room > 0.2].sum(1) / 2

    parts = _parts(len(odds), len(fitted))
    chances = softmax(np.log(odds) - np.concatenate([misfit(part) for part in parts]))
    likely = chances > _NEGLIGIBLE
    chances, jitter, drift = chances[likely], jitter[likely], drift[likely]

    def expected(term: Callable[[Array, Array, Array], Array], believed: Array) -> Array:
        """The mean of term(signal, whole, total), where only the `believed` drift is signal."""
        mean = np.zeros(len(fitted))
        for part in _parts(len(chances), len(fitted)):
            signal, whole = ((jitter[part] + one[part] * slow) * room for one in (believed, drift))
            mean += chances[part] @ term(signal, whole, whole + errors)
        return mean

    def believing(believed: Array) -> Shrunk:
        share = expected(lambda signal, _, total: signal / total, believed)
        variance = expected(
            lambda _, whole, total: (
                whole * errors / total + ((whole / total - share) * measured) ** 2
            ),
            believed,
        )
        squares = expected(
            lambda signal, _, total: (
                signal * (1 - signal / total) + (signal / total * measured) ** 2
            ),
            believed,
        )
        most = passed * (_MOST_RESTORED if restores else 1)
        values = idct(np.minimum(share, most) * measured, norm="ortho")
        none = float(chances[(jitter + believed).ravel() * room.max() == 0].sum())
        size = float(squares.mean()) ** 0.5 * _widespread(values)
        values = unpinned(values, pinned) + fitted - rest
        return Shrunk(values, lone, float(variance.mean()), none, size)

    return believing(drift), believing(0 * drift)


def _parts(count: int, views: int) -> list[slice]:
    step = max(1, _VALUES_AT_ONCE // views)
    return [slice(first, first + step) for first in range(0, count, step)]
