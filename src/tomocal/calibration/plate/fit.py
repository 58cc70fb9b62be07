"""A whole plate fit of views in memory: start, descend, and judge."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.method import Observer, Progress
from tomocal.calibration.plate import polish
from tomocal.calibration.plate.canvas import Level
from tomocal.calibration.plate.error_bars import Errors, independent_features
from tomocal.calibration.plate.evidence import held_out_errors
from tomocal.calibration.plate.ladder import climb_down
from tomocal.calibration.plate.prior import Prior
from tomocal.calibration.plate.solver import Solver
from tomocal.calibration.plate.start import Start, first_guess, loud_views, reseat, unmatched_views
from tomocal.calibration.plate.texture import Texture
from tomocal.calibration.plate.unknowns import UNKNOWNS, Array, Placement
from tomocal.calibration.plate.verdict import NO_PLATE, NOTHING_SHARED, Hearing, judge, void
from tomocal.calibration.result import Calibration
from tomocal.errors import DivergenceError, InputError, listed
from tomocal.geometry import ScanGeometry
from tomocal.registration.chain import LUCK
from tomocal.registration.whitening import Whitened

FINEST_SIZE = 512
"""Views larger than this, times the effort, gain nothing, and may be binned first."""
_MAIN_SIZE, _LEAST_SIZE = 128, 48
_FEWEST_VIEWS, _LEAST_SHARE_KEPT = 5, 0.6
_POSE = "angles", "scale", "roll"
_USUAL_STEPS = 22


@torch.no_grad()
def fit_plate(
    values: NDArray[np.float32],
    valid: NDArray[np.bool_],
    nominal: ScanGeometry,
    estimate: Collection[str],
    settings: DirectSettings,
    means: Array,
    device: str = "cpu",
    observer: Observer | None = None,
) -> Calibration:
    """`values` are (view, row, column) with mean attenuations `means`. The image is left empty."""
    given, placement = np.asarray(valid.any(axis=(1, 2))), Placement(nominal)
    if given.sum() < _FEWEST_VIEWS:
        raise InputError(f"A plate needs at least {_FEWEST_VIEWS} usable views, not {given.sum()}.")
    free = tuple(name for name, one in UNKNOWNS.items() if one.asked_by in (None, *estimate))
    asked = [name for name in free if UNKNOWNS[name].asked_by]
    used = given & ~loud_views(values, nominal.angles_deg, given)
    views = Whitened.of(values, valid).without_fixed_pattern(nominal.angles_deg, used)
    pitch = max(1.0, placement.size / (_MAIN_SIZE * settings.effort**0.5))
    start = first_guess(views, placement, used, pitch)
    if np.median(start.heights[used]) < LUCK:
        return void(nominal, given, asked, NOTHING_SHARED)

    level = partial(Level, views, device=torch.device(device))
    prior, watch = Prior(placement, free, placement.first_widths()), _Watch(observer)
    try:
        solver = _roughly_fitted(prior, start, used, level, watch)
        if solver.used.sum() < max(_FEWEST_VIEWS, _LEAST_SHARE_KEPT * given.sum()):
            return void(nominal, given, asked, NOTHING_SHARED)
        reseat(solver)
        solver.prior = replace(solver.prior, free=free)
        hearing = _heard(solver, means)
        polish.with_layers(solver, settings.effort, settings.seed)
        evidence, fitted = held_out_errors(solver, views), replace(solver)
        while solver.level.pitch > 1.3:
            finer = level(max(1.0, solver.level.pitch / 2), solver.maps())
            if not polish.with_finer_pixels(solver, finer):
                break
    except DivergenceError:
        return void(nominal, given, asked, NO_PLATE)
    found = judge(replace(fitted, unknowns=solver.unknowns), hearing, "angles" in estimate)
    notes = _left_out(np.flatnonzero(given & ~solver.used))
    return replace(found, evidence=evidence, warnings=(*found.warnings, *notes), steps=watch.steps)


def _roughly_fitted(
    prior: Prior,
    start: Start,
    used: NDArray[np.bool_],
    level: Callable[[float, Array], Level],
    watch: Callable[[Solver], None],
) -> Solver:
    """On coarse pixels and with no pose. It is left on the start's, with the views that match."""
    placement = prior.placement
    unknowns = start.unknowns * placement.among(prior.free)
    coarse = max(start.pitch, min(2 * start.pitch, placement.size / _LEAST_SIZE))
    texture = Texture.usual(len(used), placement.size / 4, coarse)
    first = level(coarse, placement.maps(unknowns))
    solver = Solver(prior.without(_POSE), unknowns, texture, used, first, watch)
    solver.measure_texture(solver.canvas(), 15, afresh=True)
    solver.descend(6)
    solver.move_to(level(start.pitch, solver.maps()))
    solver.measure_texture(solver.canvas(), 10)
    solver.used = used & ~unmatched_views(solver)
    return solver


def _heard(solver: Solver, means: Array) -> Hearing:
    """Leaves the solver with the groups that hold."""
    parabola = solver.descend(5)
    # A group that falls keeps the error bar that a fit would have had.
    errors, fullest = Errors.of(parabola, solver.prior), solver.prior
    solver.prior, rungs = climb_down(parabola, fullest, errors)
    if solver.prior.free != fullest.free:
        solver.unknowns = parabola.likeliest(solver.prior, fullest.free)
        solver.descend(2, learning=False)
    loose = reseat(replace(solver))
    return Hearing(rungs, errors, independent_features(solver), means, loose)


def _left_out(views: NDArray[np.intp]) -> list[str]:
    if not views.size:
        return []
    return [
        f"Left out {views.size} view{'s' * (views.size > 1)} that the others do not bear out "
        f"(dark, blocked in part, blurred or of another place): {listed('view', views)}."
    ]


@dataclass
class _Watch:
    """Counts the steps, and tells the observer of them. Its image is the views' overlay."""

    observer: Observer | None
    steps: int = 0

    def __call__(self, solver: Solver) -> None:
        self.steps += 1
        if self.observer:
            most, nominal = max(self.steps, _USUAL_STEPS), solver.placement.nominal
            self.observer(Progress(self.steps, most, nominal, {}, lambda: solver.canvas().mean()))
