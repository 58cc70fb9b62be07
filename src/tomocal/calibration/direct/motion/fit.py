"""Whether the object moves, and how: one field after another, while held-out views bear it out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from tomocal.calibration.direct.checks.leftovers import displaced_px
from tomocal.calibration.direct.evidence.patches import patches_of
from tomocal.calibration.direct.motion import judge
from tomocal.calibration.direct.motion.flows import waves_over
from tomocal.calibration.direct.motion.solver import Moving, MovingSolver
from tomocal.calibration.direct.solve.pyramid import TRIED_COLUMNS, Level, coarsest_with
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.result import Decision
from tomocal.model.block import Array, RayBlock
from tomocal.model.motion import Field

_ONE_IN, _MOST_FIELDS = 8, 4
# A trial is worthwhile if parts of the views lie displaced by this much, and if one linearised
# field removes this share of the squared misfit. A plain displacement is reason enough.
_TELLING_PX, _TELLING_SHARE, _PLAIN_PX = 0.04, 0.05, 0.1
# Coarse voxels make up motion, so there a further field must remove this share of the error.
_COARSE_SHARE = 0.25
# In voxels: how large a field is expected to be, and how large its first guess must be.
_USUAL_SIZE, _TELLING_SIZE = 0.4, 0.025
# A block of each view jitters if it changes by this much from one to the next.
_JERKY_PX, _DRIFT_VIEWS = 0.15, 3.0
# A shared value is faint if it changes the views less than this shift does.
_FAINT_PX = 0.2
# Gauss–Newton steps and their iterations: on the first level, and on each later one.
_FIRST, _LATER = (5, 20), (3, 12)
# While a step leaves less than this share of the misfit, up to as many more follow.
_BRISK = 0.95


@dataclass(frozen=True, eq=False)
class MotionSearch:
    """`rigid` is the fit on the last of `levels`. `times` are the views'."""

    rigid: Solver
    levels: list[Level]
    times: Array
    on_step: Callable[[Solver, float], None]

    def result(self, is_asked: bool) -> tuple[Moving | None, Decision]:
        """Unless it `is_asked` for, a motion is tried only if the residual shows one."""
        if len(self._order) < judge.FEWEST_HIDDEN * _ONE_IN:
            return None, judge.TOO_FEW_VIEWS
        displaced = math.inf if is_asked or self._shrinks else displaced_px(self.rigid)
        # A field in the air can remove an uneven background, but that displaces no detail.
        if displaced <= _TELLING_PX:
            return None, judge.NO_SIGN
        now = self._start.around()
        if displaced <= _PLAIN_PX and not self._guess(now):
            return None, judge.NO_SIGN
        hidden = np.isin(np.arange(len(self.times)), self._order[1:-1][_ONE_IN // 2 :: _ONE_IN])
        rival = replace(self._start, hidden=hidden)
        moving, held = self._without_stand_ins(rival, now.equivalents)
        rival = moving if self._shrinks else rival
        for level in self.levels[coarsest_with(self.levels, TRIED_COLUMNS) :]:
            steps, iterations = _LATER if moving.fields else _FIRST
            moving, rival = moving.moved_to(level), rival.moved_to(level)
            tried = [moving] if moving.fields else self._with_first_fields(moving)
            now = min((self._refined(one, steps, iterations) for one in tried), key=_held_out)
            now = self._with_more_fields(now, iterations)
            moving, rival = now.solver, (then := self._refined(rival, *_LATER)).solver
        decision = judge.decided(now.held_out, then.held_out, moving.fields[0].size / self._voxel)
        return self._on_all_views(moving, held, iterations) if decision.kept else None, decision

    def carried_on(self, now: Moving, levels: list[Level]) -> Moving:
        """To these finer `levels`."""
        for level in levels:
            steps, iterations = level.schedule(now.solver.settings.effort)
            now = self._refined(now.solver.moved_to(level, iterations), steps - 1, iterations)
        return now

    def _on_all_views(self, solver: MovingSolver, held: list[RayBlock], iterations: int) -> Moving:
        now = self._refined(replace(solver, hidden=self._start.hidden), 1, iterations)
        if held and (asked := patches_of(now.still, held).asked_for(held)):
            model = now.solver.model.freeing([block.name for block in asked])
            now = replace(now.solver, model=model).around()
        return self._refined(now, 2, iterations)

    def _with_first_fields(self, solver: MovingSolver) -> list[MovingSolver]:
        """A view shows one direction only, so a steady creep can pass for a quite other course."""
        now, creep = solver.around(), self.times - self.times.mean()
        return [
            replace(solver, fields=[now.next_field(self._size, one)[0]]) for one in (None, creep)
        ]

    def _with_more_fields(self, now: Moving, iterations: int) -> Moving:
        while len(now.fields) < _MOST_FIELDS and (guess := self._guess(now)):
            then = self._refined(replace(now.solver, fields=[*now.fields, guess]), 2, iterations)
            if then.fields[-1].size < judge.LEAST_PX * self._voxel:
                break
            then = self._refined(then, 2, iterations)
            share = judge.ViewGain.of(then.held_out.errors, now.held_out.errors).share
            is_coarse = now.solver.level is not self.levels[-1]
            if (
                not judge.is_better(then.held_out, now.held_out)
                or share < _COARSE_SHARE * is_coarse
            ):
                break
            now = then
        return now

    def _guess(self, now: Moving) -> Field | None:
        one, share = now.next_field(self._size)
        return one if share > _TELLING_SHARE and one.size > _TELLING_SIZE * self._voxel else None

    def _refined(self, start: MovingSolver | Moving, steps: int, iterations: int) -> Moving:
        now = start if isinstance(start, Moving) else start.around()
        for done in range(1, 2 * steps + 1):
            before, now = now.misfit, now.after_step(iterations)
            self.on_step(now.solver, now.misfit**2)
            if done >= steps and now.misfit > _BRISK * before:
                break
        return now

    def _without_stand_ins(
        self, solver: MovingSolver, equivalents: Array
    ) -> tuple[MovingSolver, list[RayBlock]]:
        """Drifts and faint shared values have stood in for the motion, and would stay.

        Blocks of each view that do not jitter are held, until the residual asks for them again.
        """
        table, widths, held = solver.table.copy(), solver.widths.copy(), []
        is_shared = [not block.per_view for block in solver.model.blocks]
        table[:, is_shared & (np.abs(table[0]) < _FAINT_PX * equivalents)] = 0
        for block in (block for block in solver.model.rays if block.per_view):
            column = solver.model.index[block.name]
            values = table[self._order, column]
            jitter = np.median(np.abs(np.diff(values, 2))) / 0.674 / 6**0.5
            table[:, column] = 0
            if jitter < _JERKY_PX * solver.pixel(block):
                held.append(block)
            else:
                table[self._order, column] = values - gaussian_filter1d(values, _DRIFT_VIEWS)
                widths[:, column] = jitter
        model = replace(solver.model, deforms=True).without([block.name for block in held])
        solver = replace(solver, table=table, widths=widths, model=model)
        hidden = [block for block in model.rays if block.hidden(model, solver.geometry)]
        return _without_blocks(solver, hidden), held

    @cached_property
    def _shrinks(self) -> bool:
        """Whether the magnification drifts further than a scanner's does.

        Then the object has changed its size, and the drifts that imitate that are no rival to it.
        """
        model = self.rigid.model
        drift = gaussian_filter1d(self.rigid.values("scale")[self._order], _DRIFT_VIEWS)
        return bool(drift.std() > model.first_widths()[0, model.index["scale"]])

    @cached_property
    def _start(self) -> MovingSolver:
        rigid, nominal = self.rigid, self.rigid.model.nominal
        width = nominal.columns * nominal.pixel_size_at_axis
        own: dict[str, Any] = {f.name: getattr(rigid, f.name) for f in fields(rigid) if f.init}
        basis = waves_over(rigid.projection.operator.volume, width, self.times)
        return MovingSolver(**own, basis=basis, hidden=np.zeros(nominal.views, bool))

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        used = np.flatnonzero(self.rigid.data.used_views())
        return used[np.argsort(self.times[used], kind="stable")]

    @property
    def _voxel(self) -> float:
        return self.rigid.grid.pixel_size

    @property
    def _size(self) -> float:
        return _USUAL_SIZE * self._voxel


def _without_blocks(solver: MovingSolver, blocks: list[RayBlock]) -> MovingSolver:
    """At nominal, and from a fresh image, since the old one keeps the warp that suited them."""
    model, table = solver.model.without([block.name for block in blocks]), solver.table.copy()
    table[:, model.columns(blocks)] = 0
    if (table == solver.table).all():
        return replace(solver, model=model)
    image = Solver.fresh(solver.level, model, table, solver.settings).image
    return replace(solver, model=model, table=table, image=image, dual=None)


def _held_out(now: Moving) -> float:
    return float(np.log(now.held_out.errors).mean())
