"""A whole plate fit of views in memory: start, descend, and judge."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray

from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.judge.selection import Patches, select
from tomocal.calibration.judge.verdict import NOT_ASKED, TOO_SMALL, left_out
from tomocal.calibration.method import Observer, Progress
from tomocal.calibration.plate import polish
from tomocal.calibration.plate.canvas import Resampler
from tomocal.calibration.plate.error_bars import Errors, independent_features
from tomocal.calibration.plate.evidence import held_out_errors
from tomocal.calibration.plate.motion_search import learnt_motion, with_motion
from tomocal.calibration.plate.parabola import Parabola
from tomocal.calibration.plate.prior import Prior
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.start import Start, first_guess, loud_views, reseat, unmatched_views
from tomocal.calibration.plate.texture import Texture
from tomocal.calibration.plate.unknowns import OF_THE_SPECIMEN, UNKNOWNS, Array, Placement
from tomocal.calibration.plate.verdict import (
    NO_PLATE,
    NOTHING_SHARED,
    Findings,
    conclude,
    reported_patterns,
    void,
)
from tomocal.calibration.result import Calibration, Decision
from tomocal.errors import DivergenceError, InputError
from tomocal.geometry import ScanGeometry
from tomocal.model.block import Block, RayBlock
from tomocal.model.registry import ray_blocks
from tomocal.registration.chain import CHANCE
from tomocal.registration.whitening import Whitened

FINEST_SIZE = 512
"""Views larger than this, times the effort, gain nothing, and may be binned first."""
_MAIN_SIZE, _LEAST_SIZE = 128, 48
_FEWEST_VIEWS, _LEAST_SHARE_KEPT = 5, 0.6
_POSE = "angles", "scale", "roll"
_USUAL_STEPS = 22
_MOVES = (
    "The specimen moves under the beam. The tomogram, the corrected projections, project_points "
    "and alignment.aln take that in, but the files for IMOD, Warp and RELION cannot."
)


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
    times: Array | None = None,
    may_move: bool = False,
) -> Calibration:
    """`values` are (view, row, column) with mean attenuations `means`. The image is left empty.

    `times` and `may_move` are as in the direct fit's `Task`.
    """
    given, placement = (
        np.asarray(valid.any(axis=(1, 2))),
        Placement(nominal, settings.angle_prior_deg),
    )
    if given.sum() < _FEWEST_VIEWS:
        raise InputError(f"A plate needs at least {_FEWEST_VIEWS} usable views, not {given.sum()}.")
    asked = [b.name for b in ray_blocks() if b in UNKNOWNS.values() and b.asked_by[0] in estimate]
    used = given & ~loud_views(values, nominal.angles_deg, given)
    views = Whitened.of(values, valid).without_fixed_pattern(nominal.angles_deg, used)
    pitch = max(1.0, placement.size / (_MAIN_SIZE * settings.effort**0.5))
    start = first_guess(views, placement, used, pitch)
    if np.median(start.heights[used]) < CHANCE:
        return void(nominal, given, asked, NOTHING_SHARED)

    level = partial(Resampler, views, device=torch.device(device))
    prior, watch = (
        Prior(placement, OF_THE_SPECIMEN, placement.first_widths()).freeing(asked),
        _Watch(observer),
    )
    try:
        solver = _roughly_fitted(prior, start, used, level, watch)
        if solver.used.sum() < max(_FEWEST_VIEWS, _LEAST_SHARE_KEPT * given.sum()):
            return void(nominal, given, asked, NOTHING_SHARED)
        reseat(solver)
        findings = _selected(solver, asked, means)
        layers = polish.with_layers(solver, settings)
        if may_move or "motion" in estimate:
            times = np.linspace(0, 1, nominal.views) if times is None else times
            decision = with_motion(solver, layers, times, settings)
            if decision.kept:  # The blocks of each view have stood in for it.
                layered, findings = solver.unknowns, _selected(solver, asked, means)
                # Without layers, that has lost what they found of the slow errors.
                solver.unknowns = layered * placement.among(solver.prior.free)
                polish.with_layers(solver, settings)
                solver.motion = learnt_motion(solver)
            findings.decisions["motion"] = decision
        evidence, fitted = held_out_errors(solver, views), replace(solver)
        while solver.resampler.pitch > 1.3:
            finer = level(max(1.0, solver.resampler.pitch / 2), solver.maps())
            if not polish.with_finer_pixels(solver, finer):
                break
    except DivergenceError:
        return void(nominal, given, asked, NO_PLATE)
    found = conclude(replace(fitted, unknowns=solver.unknowns), findings, "angles" in estimate)
    notes = left_out(
        np.flatnonzero(given & ~solver.used), "dark, blocked in part, blurred or of another place"
    )
    notes += [_MOVES] * bool(solver.motion)
    return replace(found, evidence=evidence, warnings=(*found.warnings, *notes), steps=watch.steps)


def _roughly_fitted(
    prior: Prior,
    start: Start,
    used: NDArray[np.bool_],
    level: Callable[[float, Array], Resampler],
    watch: Callable[[PlateFit], None],
) -> PlateFit:
    """On coarse pixels and with no pose. It is left on the start's, with the views that match."""
    placement = prior.placement
    unknowns = start.unknowns * placement.among(prior.free)
    coarse = max(start.pitch, min(2 * start.pitch, placement.size / _LEAST_SIZE))
    texture = Texture.usual(len(used), placement.size / 4, coarse)
    first = level(coarse, placement.maps(unknowns))
    solver = PlateFit(prior.without(_POSE), unknowns, texture, used, first, watch)
    solver.measure_texture(solver.canvas(), 15, afresh=True)
    solver.descend(6)
    solver.move_to(level(start.pitch, solver.maps()))
    solver.measure_texture(solver.canvas(), 10)
    solver.used = used & ~unmatched_views(solver)
    return solver


@dataclass(frozen=True)
class _Refit:
    """The plate's fit, as the judge sees it."""

    solver: PlateFit
    parabola: Parabola

    def patches(self, candidates: Sequence[Block]) -> Patches:
        return self.parabola.patches(self.solver.prior.freeing([b.name for b in candidates]))

    def freeing(self, blocks: Sequence[Block]) -> "_Refit":
        self.solver.prior = self.solver.prior.freeing([block.name for block in blocks])
        return _Refit(self.solver, self.solver.descend(5))


def _selected(solver: PlateFit, asked: Collection[str], means: Array) -> Findings:
    """Leaves the solver with the blocks that the residual asks for, and that stand out."""
    waiting = [UNKNOWNS[name] for name in asked if name not in solver.prior.free]
    parabola = select(_Refit(solver, solver.descend(3)), waiting).parabola
    # A block that stays nominal gets the error bar that a fit would have had.
    freed, errors = solver.prior, Errors.of(parabola, parabola.learnt(solver.prior.freeing(asked)))
    decisions = {block.name: Decision(block.name, False, NOT_ASKED) for block in waiting}
    patterns = reported_patterns(solver)
    for name in [name for name in freed.free if UNKNOWNS[name].per_view]:
        values = patterns[name] @ (solver.unknowns * freed.placement.among([name]))
        size = np.linalg.norm(values[solver.used]) / np.linalg.norm(
            errors.sd(patterns[name][solver.used])
        )
        kept = bool(size > cast(RayBlock, UNKNOWNS[name]).least_size)
        reason = f"The residual asked for them, and they are {size:.1f} times their error bars."
        decisions[name] = Decision(name, kept, reason if kept else TOO_SMALL)
        solver.prior = solver.prior.without([name] * (not kept))
    if solver.prior.free != freed.free:
        solver.unknowns = parabola.likeliest(solver.prior, freed.free)
        solver.descend(2, learning=False)
    loose = reseat(replace(solver))
    return Findings(decisions, errors, independent_features(solver), means, loose)


@dataclass
class _Watch:
    """Counts the steps, and tells the observer of them. Its image is the views' overlay."""

    observer: Observer | None
    steps: int = 0

    def __call__(self, solver: PlateFit) -> None:
        self.steps += 1
        if self.observer:
            most, nominal = max(self.steps, _USUAL_STEPS), solver.placement.nominal
            self.observer(Progress(self.steps, most, nominal, {}, lambda: solver.canvas().mean()))
