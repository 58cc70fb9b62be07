"""The first shifts and pretilt, and the views that can take part."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import Array, Placement
from tomocal.geometry.sampling import views_by_angle
from tomocal.registration.chain import CHANCE, Matcher, rough_pretilt_deg
from tomocal.registration.whitening import Whitened

Mask = NDArray[np.bool_]

_PRETILT_STEP, _MOST_STEPS = 10.0, 4
# Matches lower than this call for finer pixels.
_FIRM = 1.6 * CHANCE
# A spoilt view is this many times as loud as its neighbours, or matches this much worse.
_LOUDER, _WORSE = 2.0, 0.35
_NEIGHBOURS = 9
# In the canvas's pixels: what the fit itself would mend.
_MISPLACED = 1.5


@dataclass(frozen=True, eq=False)
class Start:
    unknowns: Array
    pitch: float
    heights: Array


def first_guess(views: Whitened, placement: Placement, used: Mask, pitch: float) -> Start:
    """At `pitch`, or at finer pixels where the views match only there."""
    found = _chained(views, placement, used, pitch)
    while np.median(found.heights[used]) < _FIRM and pitch > 1:
        finer = _chained(views, placement, used, pitch := max(1.0, pitch / 2))
        found = max(found, finer, key=lambda start: np.median(start.heights[used]))
    return found


def _chained(views: Whitened, placement: Placement, used: Mask, pitch: float) -> Start:
    nominal, matcher = placement.nominal, Matcher(views, pitch)
    chosen, chains = np.flatnonzero(used).tolist(), {}

    def strength(pretilt: float) -> float:
        if pretilt not in chains:
            chains[pretilt] = matcher.chain(
                nominal.angles_deg + pretilt, nominal.axis_tilt_deg, chosen
            )
        return chains[pretilt].information

    pretilt = rough_pretilt_deg(nominal.angles_deg[used])
    for _ in range(_MOST_STEPS):
        pretilt = max((pretilt + way * _PRETILT_STEP for way in (0, -1, 1)), key=strength)
    across, along = chains[pretilt].shifts.T
    # The chain hangs on its first view, and the canvas should lie amid them all.
    squeezes = np.cos(placement.tilts(placement.vector({"pretilt": pretilt})))
    across = across - squeezes * (squeezes[used] @ across[used]) / (squeezes[used] @ squeezes[used])
    shifts = {"shifts_across": across * used, "shifts_along": (along - along[used].mean()) * used}
    return Start(placement.vector(shifts | {"pretilt": pretilt}), pitch, chains[pretilt].heights)


def loud_views(values: NDArray[np.float32], angles_deg: Array, used: Mask) -> Mask:
    """Those that vary far more than their neighbours: noise in the dark, or a grid bar's edge."""
    order, loud = views_by_angle(angles_deg, used), np.zeros_like(used)
    spreads = values.std(axis=(1, 2))[order]
    loud[order] = spreads > _LOUDER * _usual(spreads, np.minimum)
    return loud


def unmatched_views(solver: PlateFit) -> Mask:
    """Those that match their neighbours no better than by chance, or far worse than those do."""
    overlay, order = solver.overlay(), views_by_angle(solver.tilts, solver.used)
    heights = np.array([overlay.match(view, order.tolist()).height for view in order])
    unmatched = np.zeros_like(solver.used)
    unmatched[order] = heights < np.maximum(CHANCE, _WORSE * _usual(heights, np.maximum))
    return unmatched


def reseat(solver: PlateFit) -> Mask:
    """Move views that match better elsewhere. Returns those that hang on no less tilted one."""
    chain = solver.overlay().chain(solver.views.tolist(), _MISPLACED)
    across, along = solver.resampler.pitch * chain.shifts.T
    moves = {"shifts_across": across, "shifts_along": along}
    allowed = {name: move for name, move in moves.items() if name in solver.prior.free}
    solver.unknowns = solver.unknowns + solver.placement.vector(allowed)
    return solver.used & (chain.heights < CHANCE)


def _usual(values: Array, better: np.ufunc) -> Array:
    """The neighbours' median. A bad stretch at an end is judged by the views further in."""
    medians = ndimage.median_filter(values, _NEIGHBOURS, mode="mirror")
    inner = np.arange(len(values)).clip(
        min(_NEIGHBOURS // 2, len(values) // 2),
        max(len(values) - 1 - _NEIGHBOURS // 2, len(values) // 2),
    )
    return better(medians, medians[inner])
