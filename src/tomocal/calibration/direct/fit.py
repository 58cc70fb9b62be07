"""A whole direct fit of data in memory: start, descend, and judge."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.data.extent import covering_grid
from tomocal.calibration.direct.data.fringes import is_signed, tamed
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import NoiseLaw, weighted_rms
from tomocal.calibration.direct.judge.hearing import Case, hear
from tomocal.calibration.direct.judge.holdout import Holdout, rms
from tomocal.calibration.direct.judge.strays import stray_views, without_stray_pixels
from tomocal.calibration.direct.judge.verdict import judge
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.descent import Descent
from tomocal.calibration.direct.solve.pyramid import Level, coarsest_judging, pyramid
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.beam import FINER, for_this_beam
from tomocal.calibration.direct.start.centre import best_start
from tomocal.calibration.direct.start.guesses import starting_tables, table_of
from tomocal.calibration.method import Observer, Progress
from tomocal.calibration.result import Calibration
from tomocal.errors import InputError, listed
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.block import DetectorBlock
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.model import Model, Table

_FEWEST_VIEWS, _FEWEST_COLUMNS = 4, 12
_MOST_RESTARTS, _LEAST_SHARE_KEPT = 5, 0.6
# Beyond each of these costs, the ladder is climbed one level further from the finest.
_LADDER_COSTS = 6e6, 4e8
# A small volume's views turn too few pixels for a coarser level to show it.
_VOLUME_LADDER_COSTS = 4e7, 4e8
_POLISHED_LEVEL_COST = 4e7


@dataclass(frozen=True)
class Task:
    """What holds for every stage of a fit.

    A given `grid` is taken to hold the whole object; otherwise `covering` lays one around it.
    A `measured` scan gets the nuisances of real detectors; fewer if it is known to be of
    `transmission`. `picture` makes the observer's image.
    """

    settings: DirectSettings
    measured: bool
    grid: ImageGrid | None = None
    observer: Observer | None = None
    picture: Callable[[Solver, float], Tensor] = lambda solver, scale: solver.image * scale
    transmission: bool = False
    covering: Callable[[Measurements, ScanGeometry], ImageGrid] = covering_grid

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
    solver, descent, case = _without_strays(data, nominal, estimate, task, head, watch)
    solver, case = _with_noise_bounded(solver, case)
    solver, hearing = hear(solver, case)
    descent.wanted = descent.wanted.without(hearing.dropped)
    solver = descent.onwards(solver, case.levels[_ladder_depth(case) :])
    unseen = replace(solver)
    finest = case.levels[-1]
    solver.level = replace(solver.level, data=case.holdout.data)
    if finest.samples <= _POLISHED_LEVEL_COST:
        descent.refine(solver, 2, finest.schedule(1.0)[1])
    found = judge(solver, unseen, case, hearing, wants_image=task.grid is not None)
    numbers = np.arange(nominal.views) if numbers is None else numbers
    notes = _stray_notes(numbers[given & ~found.used])
    return replace(found, warnings=(*found.warnings, *notes), steps=watch.steps)


@dataclass
class _Watch:
    """Counts the steps, and tells the observer of them."""

    task: Task
    steps: int = 0
    most_steps: int = 0
    scale: float = 1.0

    def __call__(self, solver: Solver, squared_misfit: Tensor) -> None:
        self.steps += 1
        if self.task.observer:
            most = max(self.steps, self.most_steps)
            losses = {"residual_rms": float(squared_misfit) ** 0.5 * self.scale}
            self.task.observer(
                Progress(
                    self.steps,
                    most,
                    solver.geometry,
                    losses,
                    lambda: self.task.picture(solver, self.scale),
                )
            )


def _ladder_depth(case: Case) -> int:
    """How many levels the fit descends before its hearing, which every per-view group gets."""
    finest = case.levels[-1]
    costs = _VOLUME_LADDER_COSTS if isinstance(finest.grid, VolumeGrid) else _LADDER_COSTS
    affordable = len(case.levels) - sum(finest.samples > cost for cost in costs)
    return max(affordable, 1 + coarsest_judging(case.levels, case.wanted.free))


def _without_strays(
    data: Measurements,
    nominal: ScanGeometry,
    estimate: Collection[str],
    task: Task,
    head: Head | None,
    watch: _Watch,
) -> tuple[Solver, Descent, Case]:
    """The fit as it goes to its hearing.

    Stray views and pixels spoil the first guesses, the grid and the scale, so all is done again.
    """
    fewest = max(_FEWEST_VIEWS, _LEAST_SHARE_KEPT * data.used_views().sum())
    with_strays: tuple[Level, ...] = ()
    for restarts_left in reversed(range(_MOST_RESTARTS + 1)):
        solver, descent, case = _begun(data, nominal, estimate, task, head, watch)
        cleaner, levels = None, case.levels[: _ladder_depth(case)]
        for level in levels:
            solver = solver if level is levels[0] else descent.onwards(solver, [level])
            strays = stray_views(solver, finished=level is levels[-1])
            if restarts_left and strays.any() and (data.used_views() & ~strays).sum() >= fewest:
                cleaner, with_strays = data.without_views(strays), with_strays or case.rough
                break
        if restarts_left and task.measured:
            cleaner = cleaner or without_stray_pixels(data, solver)
        if cleaner is None:
            break
        data = cleaner
    return solver, descent, replace(case, wanted=descent.wanted, rough=case.rough + with_strays)


def _begun(
    data: Measurements,
    nominal: ScanGeometry,
    estimate: Collection[str],
    task: Task,
    head: Head | None,
    watch: _Watch,
) -> tuple[Solver, Descent, Case]:
    """The fit at the end of its coarsest level."""
    signed = is_signed(data)
    data = tamed(data) if signed and task.measured else data
    scale = watch.scale = weighted_rms(data.values.double(), data.weights) or 1.0
    data = replace(data, values=data.values / scale, grain=data.grain / scale)
    settings = replace(task.settings, nonnegative=task.settings.nonnegative and not signed)
    generator = np.random.default_rng(settings.seed)
    holdout = Holdout.draw(data, generator)
    law = NoiseLaw.measure(data.values, data.weights) if task.measured else NoiseLaw()
    peak = float(torch.quantile(data.values.amax((0, 2, 3)), 0.9)) or 1.0
    model = Model.asked_for(nominal, estimate)
    model = replace(
        model, peak=peak, measured=task.measured, angle_prior_deg=settings.angle_prior_deg
    )
    if task.measured:
        names = {block.name for block in model.blocks if isinstance(block, DetectorBlock)}
        model = model.freeing(names - {*FINER, *["shading"] * task.transmission})
    if data.values.shape[2] < FEWEST_ROWS or data.heights is not None:
        model = model.without(["shifts_along"])

    def levels_for(table: Table) -> list[Level]:
        grid = task.grid or task.covering(holdout.seen, model.geometry(table))
        return pyramid(holdout.seen, grid, holdout.noise, law)

    tables = [table_of(model, head.geometry)] if head else starting_tables(holdout.seen, model)
    table, rival_px = best_start(tables, levels_for, model, settings)
    levels = levels_for(table)
    watch.most_steps = (
        watch.steps + 4 + sum(one.schedule(settings.effort)[0] for one in [levels[0], *levels])
    )
    solver = Solver.fresh(levels[0], model, table, settings)
    for name, width in (head.widths if head else {}).items():
        solver.widths[:, solver.model.index[name]] = width
    descent = Descent(model, task.grid is not None, watch)
    case = Case(model, holdout, levels, scale, generator, () if head else (levels[0],), rival_px)
    solver = descent.begin(solver, levels[0])
    descent.wanted, solver.table = for_this_beam(
        descent.wanted, solver.table, levels[0].data, task.transmission
    )
    return solver, descent, case


def _with_noise_bounded(solver: Solver, case: Case) -> tuple[Solver, Case]:
    """Sharp detail passes for noise in the data, but no fit predicts unseen pixels below noise."""
    share = min(1.0, rms(case.holdout.errors(solver)) / case.holdout.noise) or 1.0
    levels = [replace(level, white_noise=share * level.white_noise) for level in case.levels]
    white = share * solver.level.white_noise
    noise = min(solver.noise, max(white, solver.misfit()))
    return replace(solver, level=replace(solver.level, white_noise=white), noise=noise), replace(
        case, levels=levels
    )


def _stray_notes(views: NDArray[np.intp]) -> list[str]:
    if not views.size:
        return []
    return [
        f"Left out {views.size} view{'s' * (views.size > 1)} that no image shared with the others "
        f"explains (blocked in part, or taken at another angle): {listed('view', views)}."
    ]
