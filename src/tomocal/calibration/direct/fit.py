"""A whole direct fit of data in memory: start, descend, and judge."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.checks.lone_views import with_lone_views_tried
from tomocal.calibration.direct.checks.outliers import outlying_views, without_outlying_pixels
from tomocal.calibration.direct.conclusion import Start, conclude
from tomocal.calibration.direct.data.extent import covering_grid, is_contained
from tomocal.calibration.direct.data.fringes import is_signed, low_pass_filtered
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import NoiseLaw, weighted_rms
from tomocal.calibration.direct.descent import Descent
from tomocal.calibration.direct.evidence.holdout import Holdout
from tomocal.calibration.direct.evidence.review import Review
from tomocal.calibration.direct.motion.fit import MotionSearch
from tomocal.calibration.direct.motion.steadied import imitable_variances, steadied
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import (
    JUDGED_COLUMNS,
    TRIED_COLUMNS,
    Level,
    coarsest_with,
    pyramid,
)
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.centre import best_start
from tomocal.calibration.direct.start.guesses import starting_tables, table_of
from tomocal.calibration.direct.start.lens import with_lens_guessed
from tomocal.calibration.judge.gain import rms
from tomocal.calibration.judge.verdict import left_out
from tomocal.calibration.method import Observer, Progress
from tomocal.calibration.result import Calibration
from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.model import Model, Table
from tomocal.model.motion import motion_of

_FEWEST_VIEWS, _FEWEST_COLUMNS = 4, 12
_MOST_RESTARTS, _LEAST_SHARE_KEPT = 5, 0.6
# Beyond each of these costs, the blocks of each view are judged one level further from the finest.
_JUDGED_COSTS = 6e6, 4e8
_POLISHED_LEVEL_COST = 4e7


@dataclass(frozen=True)
class Task:
    """What holds for every stage of a fit.

    A given `grid` is taken to hold the whole object; otherwise `covering` lays one around it.
    A scan of `transmission` has fewer faults to allow for. `picture` makes the observer's image.
    `measured` is not used, since simulations are fitted as measured scans are.
    """

    settings: DirectSettings
    measured: bool
    grid: ImageGrid | None = None
    observer: Observer | None = None
    picture: Callable[[Solver, float], Tensor] = lambda solver, scale: solver.image * scale
    transmission: bool = False
    covering: Callable[[Measurements, ScanGeometry], ImageGrid] = covering_grid
    known: tuple[str, ...] = ()
    """See `Model.known`."""
    soft: bool = False
    """Whether the finest level is blurred too, as sharp edges would bias rays that cross rows."""
    guessed: tuple[str, ...] = ()
    """See `Model.guessed`."""
    may_add: bool = False
    """Whether the fit may take on unknowns that it was not asked for."""
    start: Mapping[str, float] = field(default_factory=dict)
    """Where shared blocks start, if not at nominal."""
    may_move: bool = False
    """Whether a fit in 3D looks for a motion that it was not asked for."""
    times: NDArray[np.float64] | None = None
    """When each view was taken, from 0 to 1. By default they are in that order."""

    def binned(self, factor: int) -> "Task":
        if self.grid is None:
            return self
        coarse = replace(self.grid.coarser(factor), pixel_size=self.grid.pixel_size * factor)
        return replace(self, grid=coarse)


@dataclass(frozen=True)
class Head:
    """A head start: a geometry known to be close, and narrower priors by unknown."""

    geometry: ScanGeometry
    widths: Mapping[str, float] = field(default_factory=dict)


def fit_geometry(
    data: Measurements,
    nominal: ScanGeometry,
    estimate: Collection[str],
    task: Task,
    head: Head | None = None,
    numbers: NDArray[np.intp] | None = None,
) -> Calibration:
    """Fit the unknowns named in `estimate`. The image is the solver's own, (slice, size, size).

    `numbers` are the views' places in the scan, if they are only some of them.
    """
    given, watch = data.used_views(), _Watch(task)
    if given.sum() < _FEWEST_VIEWS or nominal.columns < _FEWEST_COLUMNS:
        raise InputError(
            f"Calibration needs at least {_FEWEST_VIEWS} usable views of {_FEWEST_COLUMNS} "
            f"columns; this scan has {given.sum()} of {nominal.columns}."
        )
    fit = _without_outliers(data, nominal, estimate, task, head, watch)
    descent, levels, holdout, start = fit.descent, fit.levels, fit.holdout, fit.start
    depth = _judged_depth(levels)
    solver, far_off = with_lone_views_tried(fit.solver, levels[:depth])
    if any(solver.values(block.name).any() for block in descent.hidden(solver)):
        solver = descent.onwards(solver, [solver.level])  # A coarser level was misled.
    hidden = [block for block in descent.hidden(solver) if not solver.values(block.name).any()]
    wanted = descent.wanted = descent.wanted.without([block.name for block in hidden])
    generator = np.random.default_rng([task.settings.seed, 1])
    review = Review(
        solver,
        wanted,
        levels[coarsest_with(levels, TRIED_COLUMNS) : depth],
        holdout,
        generator,
        far_off,
        start.further_variances,
    )
    solver = replace(review.reviewed)
    descent.wanted = wanted.without([block.name for block in descent.waiting(solver)])
    unseen = descent.onwards(solver, levels[depth:])
    solver = replace(unseen)
    if levels[-1].samples <= _POLISHED_LEVEL_COST:
        whole = replace(solver.level, data=holdout.data)
        solver.level = replace(whole, data=whole.softened(1).data) if task.soft else whole
        descent.refine(solver, 1 + any(block.per_view for block in solver.model.rays))
    found = conclude(solver, unseen, review, start, wants_image=task.grid is not None)
    numbers = np.arange(nominal.views) if numbers is None else numbers
    notes = [b.unseen for b in hidden if b.unseen] + left_out(
        numbers[given & ~found.used], "blocked in part, or taken at another angle"
    )
    return replace(found, warnings=(*found.warnings, *notes), steps=watch.steps)


@dataclass
class _Watch:
    """Counts the steps, and tells the observer of them."""

    task: Task
    steps: int = 0
    most_steps: int = 0
    scale: float = 1.0

    def __call__(self, solver: Solver, squared_misfit: float) -> None:
        self.steps += 1
        if self.task.observer:
            most = max(self.steps, self.most_steps)
            losses = {"residual_rms": squared_misfit**0.5 * self.scale}
            self.task.observer(
                Progress(
                    self.steps,
                    most,
                    solver.geometry,
                    losses,
                    lambda: self.task.picture(solver, self.scale),
                )
            )


def _judged_depth(levels: list[Level]) -> int:
    """How many levels the fit descends before the blocks of each view are reviewed."""
    affordable = len(levels) - sum(levels[-1].samples > cost for cost in _JUDGED_COSTS)
    return max(affordable, 1 + coarsest_with(levels, JUDGED_COLUMNS))


@dataclass(frozen=True, eq=False)
class _Underway:
    """A fit on its way to the review."""

    solver: Solver
    descent: Descent
    levels: list[Level]
    holdout: Holdout
    start: Start


def _without_outliers(
    data: Measurements,
    nominal: ScanGeometry,
    estimate: Collection[str],
    task: Task,
    head: Head | None,
    watch: _Watch,
) -> _Underway:
    """Outliers spoil the first guesses, the grid and the scale, so all is done again without."""
    fewest = max(_FEWEST_VIEWS, _LEAST_SHARE_KEPT * data.used_views().sum())
    with_outliers: tuple[Level, ...] = ()
    for restarts_left in reversed(range(_MOST_RESTARTS + 1)):
        begun = _begun(data, nominal, estimate, task, head, watch)
        for fit, views, is_finished in _checked_stages(begun, task, estimate):
            if not restarts_left:
                continue
            if views.any() and (data.used_views() & ~views).sum() >= fewest:
                data, with_outliers = data.without_views(views), with_outliers or fit.start.rough
                break
            if is_finished and (cleaner := without_outlying_pixels(data, fit.solver)):
                data = cleaner
                break
        else:
            break
    return replace(fit, start=replace(fit.start, rough=fit.start.rough + with_outliers))


def _checked_stages(
    fit: _Underway, task: Task, estimate: Collection[str]
) -> Iterator[tuple[_Underway, NDArray[np.bool_], bool]]:
    """The fit as it goes on, its outlying views, and whether it is on the judged level.

    The views beside a sudden slip look like outliers until the motion is fitted, and a motion
    hides those that are.
    """
    first, *finer = fit.levels[: _judged_depth(fit.levels)]
    for level in finer:
        yield fit, outlying_views(fit.solver, finished=False), False
        fit = replace(fit, solver=fit.descent.onwards(fit.solver, [level]))
    views = outlying_views(fit.solver, finished=True)
    may_move = first.is_volume and (task.may_move or "motion" in estimate)
    if not (may_move and views.any()):
        yield fit, views, True
    fit = _with_noise_bounded(fit)
    fit = _with_motion(fit, task, "motion" in estimate) if may_move else fit
    yield fit, outlying_views(fit.solver, finished=True) if fit.start.motion else views, may_move


def _with_motion(fit: _Underway, task: Task, is_asked: bool) -> _Underway:
    """If the object moves, the effect of that is taken out of the data."""
    levels, depth = fit.levels, _judged_depth(fit.levels)
    times = np.linspace(0, 1, len(fit.solver.table)) if task.times is None else task.times
    search = MotionSearch(fit.solver, levels[:depth], times, fit.descent.on_step)
    moving, decision = search.result(is_asked)
    start = replace(fit.start, decisions=(decision,))
    if not moving:
        return replace(fit, start=start)
    moving = search.carried_on(moving, levels[depth:])
    start = replace(
        start,
        motion=motion_of(moving.solver.basis, moving.fields),
        unsteady=(levels[-1], fit.holdout),
        further_variances=imitable_variances(moving),
    )
    solver, levels, holdout = steadied(moving, levels, depth, fit.holdout)
    descent = replace(fit.descent, wanted=replace(fit.descent.wanted, deforms=True))
    return _Underway(solver, descent, levels, holdout, start)


def _begun(
    data: Measurements,
    nominal: ScanGeometry,
    estimate: Collection[str],
    task: Task,
    head: Head | None,
    watch: _Watch,
) -> _Underway:
    """The fit at the end of its coarsest level."""
    signed = is_signed(data)
    data = low_pass_filtered(data) if signed else data
    scale = watch.scale = weighted_rms(data.values.double(), data.weights) or 1.0
    data = replace(data, values=data.values / scale, grain=data.grain / scale)
    settings = replace(task.settings, nonnegative=task.settings.nonnegative and not signed)
    holdout = Holdout.draw(data, np.random.default_rng(settings.seed))
    law = NoiseLaw.measure(data.values, data.weights)
    peak = float(torch.quantile(data.values.amax((0, 2, 3)), 0.9)) or 1.0
    model = replace(
        Model.asked_for(nominal, estimate, task.known),
        guessed=frozenset(task.guessed),
        peak=peak,
        angle_prior_deg=settings.angle_prior_deg,
    )
    # A beam that passes through the object is not shaded on one side. A round image imitates an
    # uneven profile, so that is left out where nothing could cause one.
    needless = ["shading"] if task.transmission else ["profile_1", "profile_2"] * is_contained(data)
    model = model.freeing([block.name for block in model.detector]).without(needless)
    if data.values.shape[2] < FEWEST_ROWS or data.heights is not None:
        model = model.without(["shifts_along"])

    def levels_for(table: Table) -> list[Level]:
        grid = task.grid or task.covering(holdout.seen, model.geometry(table))
        levels = pyramid(Level(holdout.seen, grid, holdout.noise, law), task.soft)
        # Coarser voxels make up a distortion of over a pixel.
        return levels[coarsest_with(levels, JUDGED_COLUMNS) * ("distortion" in model.free) :]

    first = model.zeros() + [task.start.get(block.name, 0.0) for block in model.blocks]
    tables = (
        [first + table_of(model, head.geometry)]
        if head
        else starting_tables(holdout.seen, model, first)
    )
    table, rival_px = best_start(tables, levels_for, model, settings)
    if "distortion" in model.free:
        table = with_lens_guessed(levels_for(table)[0], model, table, settings)
    levels = levels_for(table)
    watch.most_steps = watch.steps + sum(
        one.schedule(settings.effort)[0] for one in [levels[0], *levels]
    )
    solver = Solver.fresh(levels[0], model, table, settings)
    for name, width in (head.widths if head else {}).items():
        solver.widths[:, model.index[name]] = width
    descent = Descent(
        model, task.grid is not None, levels[_judged_depth(levels) - 1].data.factor, watch
    )
    solver = descent.begin(solver)
    start = Start(scale, () if head else (levels[0],), rival_px)
    return _Underway(solver, descent, levels, holdout, start)


def _with_noise_bounded(fit: _Underway) -> _Underway:
    """Sharp detail passes for noise in the data, but no fit predicts unseen pixels below noise."""
    solver, holdout = fit.solver, fit.holdout
    share = min(1.0, rms(holdout.errors(solver)) / holdout.noise) or 1.0
    own, *levels = (
        replace(one, white_noise=share * one.white_noise) for one in (solver.level, *fit.levels)
    )
    noise = min(solver.noise, max(own.white_noise, solver.misfit()))
    bounded = replace(solver, level=own, noise=noise)
    if noise < solver.noise / 2:  # The image was smoothed far too much.
        fit.descent.refine(bounded, own.schedule(solver.settings.effort)[0])
    return replace(fit, solver=bounded, levels=levels)
