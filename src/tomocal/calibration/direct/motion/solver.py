"""The state of a fit with a motion, and its Gauss–Newton step."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from tomocal.calibration.direct.data.measurements import BLURRED_NOISE
from tomocal.calibration.direct.data.noise import shared_by_neighbours, weighted_rms
from tomocal.calibration.direct.motion.flows import Flows
from tomocal.calibration.direct.motion.judge import HeldOut
from tomocal.calibration.direct.motion.newton import MotionSystem
from tomocal.calibration.direct.motion.states import States
from tomocal.calibration.direct.projection import VolumeProjection
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import DUAL_SHARE, Solver
from tomocal.calibration.direct.solve.widths import learnt_widths
from tomocal.model.block import Array
from tomocal.model.motion import Field, Waves, motion_of
from tomocal.operators.transfers import beside, download

# A step that leaves this many times the misfit is not taken, and the next is half as long.
_WORSE = 1.1
# Moving a shared block by a pixel in one step costs this share of the squared misfit.
_DAMPING = 0.01


@dataclass(eq=False, kw_only=True)
class MovingSolver(Solver):
    """Its image shows the mean position. The `hidden` views have no say in what all views share.

    The inherited methods know nothing of the motion.
    """

    basis: Waves
    hidden: NDArray[np.bool_]
    fields: list[Field] = field(default_factory=list)
    stride: float = 1.0

    def around(self) -> "Moving":
        return Moving(self)

    def _geometry_prior(self) -> tuple[np.ndarray, ...]:
        """The shared blocks are damped, or those that hardly show would chase the motion."""
        constraints, precision, *others = super()._geometry_prior()
        pixels = self.data.values[0, 0].numel()
        for block in self.model.rays:
            damping = _DAMPING * pixels * (self.noise / self.pixel(block)) ** 2
            precision[:, self.model.moving.index(block)] += damping * (not block.per_view)
        return constraints, precision, *others

    def moved_to(self, level: Level, iterations: int = 8) -> "MovingSolver":
        """With the image settled, or the other unknowns would make up for its blur."""
        solver = self.on_level(level)
        for _ in range(1 + bool(self.model.nominal.lean_deg)):
            now = replace(solver, model=self.model.only([])).around()
            solver.image = solver.image + now.system.settled(iterations)
            solver.noise = now.still.noise
        return solver


class Moving:
    """The quadratic model at one state. `still` fits the views less the motion's effect."""

    def __init__(self, solver: MovingSolver) -> None:
        self.solver, self.fields = solver, solver.fields
        rigid, image, model = solver.projection, solver.image, solver.model
        assert isinstance(rigid, VolumeProjection)
        flows = Flows(solver.basis, rigid.operator.volume, image)
        motion = motion_of(solver.basis, self.fields) if self.fields else None
        states = States(rigid.operator, motion, image)
        values, slopes, planes = rigid.values, [], rigid.values[None][:0]
        if motion and states.motion:
            changes = flows(beside(image, np.array([one.waves for one in self.fields])))
            planes = torch.stack([states(change[None]) for change in changes])
            if model.rays:
                geometry = replace(rigid.geometry, motion=states.motion)
                moving = VolumeProjection(solver.data, geometry, rigid.operator.volume)
                integrals, *slopes = moving.derivatives(image, model.rays)
            else:
                integrals = states(image[None])
            rest = beside(image, (motion.courses - states.motion.courses).T[..., None, None])
            moved = solver.integrals(integrals + (rest * planes).sum(0))
            values = values - model.detected(moved, solver.table)[0] + solver.predicted()
        shown = beside(image, ~solver.hidden[:, None, None])
        data = replace(solver.data, values=values[None], weights=solver.data.weights * shown)
        self.still = replace(solver, level=replace(solver.level, data=data))
        self.linear = self.still.linearise(slopes)
        # Neighbours share their noise once they are blurred.
        variance = (self.still.noise / BLURRED_NOISE) ** 2 * self._redundancy()
        self.system = MotionSystem(self.linear, states, flows, self.fields, planes, variance)

    def _redundancy(self) -> float:
        """Or very many views would outweigh the prior, and bend a field to the voxels' errors."""
        linear, solver = self.linear, self.solver
        if (alike := round(len(solver.table) / solver.level.useful_views)) < 2:
            return 1.0
        by_angle = np.argsort(solver.model.nominal.angles_deg, kind="stable")
        detail = torch.gradient(self.still.predicted(), dim=2)[0]
        scores = detail * linear.system.weights * linear.residual
        return shared_by_neighbours(scores[beside(scores, by_angle, torch.long)], alike)

    @cached_property
    def misfit(self) -> float:
        return weighted_rms(self.linear.residual, self.still.data.weights[0])

    @cached_property
    def equivalents(self) -> Array:
        """For each block of the rays, the value that changes the views as a pixel's shift does."""
        model, linear = self.solver.model, self.linear
        weights, values = linear.system.weights, self.still.integrals().values
        detail = (weights[..., 1:] * values.diff() ** 2).sum() / self.solver.data.factor**2
        shift, own = download(detail, (weights[:, None] * linear.planes**2).sum((0, 2, 3)))
        found = np.zeros(len(model.blocks))
        found[model.columns()] = np.sqrt(shift / own.clip(1e-30))
        return found * [block in model.rays for block in model.blocks]

    @cached_property
    def held_out(self) -> HeldOut:
        linear, count = self.linear, self.solver.model.per_view
        views = np.flatnonzero(self.solver.hidden).tolist()
        weights = self.solver.projection.weights[views]
        own = linear.planes[views, :count], self.system.planes[:, views].transpose(0, 1)
        both = torch.cat([*own, linear.residual[views, None]], 1).double()
        products, precision, pull = download(
            (both * weights[:, None]).flatten(2) @ both.flatten(2).mT,
            linear.precision[views, :count],
            linear.pull[views, :count],
        )
        more, bend, slope = (
            ((0, 0), (0, len(self.fields))),
            products[:, :-1, :-1],
            products[:, :-1, -1:],
        )
        precision = np.pad(precision, more, constant_values=self.system.variance)
        stiffness = bend + precision[..., None] * np.eye(bend.shape[1])
        change = np.linalg.solve(stiffness, slope - np.pad(pull, more)[..., None])
        left = both[:, -1] - (beside(both, change[..., None]) * both[:, :-1]).sum(1)
        return HeldOut.of(left, weights.double(), change[..., 0].astype(float))

    def next_field(self, size: float, course: Array | None = None) -> tuple[Field, float]:
        """See `MotionSystem.next_field`."""
        drawn = np.random.default_rng(self.solver.settings.seed).normal(
            size=len(self.solver.hidden)
        )
        return self.system.next_field(size, drawn if course is None else course, course is not None)

    def after_step(self, iterations: int) -> "Moving":
        solver, still, system, stride = self.solver, self.still, self.system, self.solver.stride
        change, waves, courses, move = system.solve(iterations)
        moves, hidden, reach = still.measured(self.linear, move)[0], solver.hidden, solver.reach()
        if hidden.any():
            own = np.array(solver.model.columns()[: solver.model.per_view], int)
            moves[np.ix_(np.flatnonzero(hidden), own)] = self.held_out.change[:, : len(own)]
            courses[:, hidden] = self.held_out.change[:, len(own) :].T
        table = solver.table + (stride * moves).clip(-reach, reach)
        assert still.information is not None
        used = still.data.used_views()
        after = replace(
            still,
            level=solver.level,
            image=solver.image + stride * change,
            table=table,
            widths=learnt_widths(solver.model, table, still.information, solver.widths, used),
            dual=self.linear.system.prior.dual_after(stride * change) * DUAL_SHARE,
            fields=system.moved(stride * waves, stride * courses),
            stride=min(1.0, 2 * solver.stride),
        ).around()
        if math.isfinite(after.misfit) and after.misfit < _WORSE * self.misfit:
            return after
        solver.stride = stride / 2
        return self
