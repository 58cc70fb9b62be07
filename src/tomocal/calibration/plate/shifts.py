"""The likelihood in the shifts of small tiles, which follow a motion as well as the geometry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.plate.parabola import Tiles, pulls, stiffness, unshared
from tomocal.calibration.plate.prior import Prior
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import OF_THE_SPECIMEN, Array
from tomocal.operators.transfers import download

_TILES, _ITERATIONS, _TOLERANCE = 200, 12, 0.01
# Known heights tie down slow errors, to this share of a lone view's stiffness across and along.
_TIED = np.array([0.2, 0.02])


@dataclass(frozen=True, eq=False)
class Shifts:
    """Of the `tiles` that are `shown`. Arrays start with (tile, [across, along], view).

    The unknowns are the `prior`'s standard numbers, and then those of the solver's motion.
    `middles` are (tile, [across, along, 1]), and `stiff` holds if the detail's heights are unknown.
    """

    prior: Prior
    tiles: Tiles
    shown: NDArray[np.bool_]
    middles: Array
    stiff: Array

    @classmethod
    def of(cls, solver: PlateFit) -> "Shifts":
        canvas = solver.canvas()
        tiles, own = Tiles.over(canvas, _TILES), np.eye(len(solver.used))
        areas, moments = download(tiles.sums(canvas.insides))[0][..., 2], tiles.moments()[:, 2]
        shown = np.count_nonzero(areas, axis=1) > 1
        # Two views are tied by the part of a tile that both show.
        links = stiffness(solver.texture, solver.tilts, canvas, solver.used[None])[0] * (1 - own)
        stiff = links * np.minimum(areas[shown, None, :, None], areas[shown, None, None])
        stiff -= stiff.sum(3, keepdims=True) * own
        # Some links are negative, and parts of a tile need not outweigh them as the whole does.
        sizes, modes = np.linalg.eigh(stiff)
        stiff = (modes * sizes.clip(0)[..., None, :]) @ modes.mT * (stiff != 0)
        prior = solver.prior.without(OF_THE_SPECIMEN)
        return cls(prior, tiles, shown, (moments / moments[:, 2:])[shown], stiff)

    @cached_property
    def tied(self) -> Array:
        """Roughly the stiffness with layers."""
        return self.stiff * (1 + _TIED[:, None, None] * np.eye(self.stiff.shape[-1]))

    @cached_property
    def inner(self) -> NDArray[np.bool_]:
        """The tiles that most views show."""
        weights = self.stiff[:, 1].trace(axis1=1, axis2=2)
        return weights > weights.max() / 2

    def pulls(self, solver: PlateFit, process: Process) -> Array:
        """See `parabola.pulls`. The solver's views are weighed anew."""
        canvas = solver.canvas()
        solver.weighed = process.weighed(canvas, solver.weighed, _ITERATIONS, _TOLERANCE)
        return unshared(pulls(process, solver.weighed, canvas, self.tiles)[self.shown], self.stiff)

    def apart(self, moves: Array) -> float:
        """The RMS over the inner tiles of each view's shift against the others'."""
        seen = self.stiff[self.inner, 1:].diagonal(axis1=2, axis2=3) > 0
        variances = np.var(moves[self.inner], axis=2, where=seen)
        return float(np.sqrt(variances.sum(1).mean()))

    def flows(self, solver: PlateFit) -> Array:
        """The derivatives in each unknown."""
        affine = solver.placement.flows(solver.unknowns) @ self.prior.basis
        moving = [solver.motion.flows(self.middles)] if solver.motion else []
        return np.concatenate([np.tensordot(self.middles, affine, (1, 2)), *moving], axis=-1)

    def slope(self, solver: PlateFit, pulled: Array) -> Array:
        """Of the misfit and the priors."""
        affine = np.tensordot(pulled.sum(0), solver.placement.flows(solver.unknowns), 3)
        slope = affine @ self.prior.basis + self.prior.standardised(solver.unknowns)
        if not (motion := solver.motion):
            return slope
        moving = np.tensordot(pulled[..., 2], motion.flows(self.middles), 3)
        return np.r_[slope, moving + motion.standardised()]

    def take(self, solver: PlateFit, step: Array) -> None:
        own, others = np.split(step, [self.prior.basis.shape[1]])
        solver.unknowns = solver.unknowns + self.prior.basis @ own
        solver.motion = solver.motion and solver.motion.moved(others)


def products(first: Array, stiff: Array, second: Array) -> Array:
    """The misfit's curvature between two sets of flows."""
    return np.tensordot(first, stiff @ second, ([0, 1, 2], [0, 1, 2]))


def covariance(flows: Array, stiff: Array) -> Array:
    """Of unknowns whose prior is standard."""
    bend = products(flows, stiff, flows)
    return np.linalg.inv(bend + np.eye(len(bend))).astype(float)
