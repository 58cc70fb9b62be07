"""The fit on one level after another: match, measure the texture, and step by Fisher scoring."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.acceleration import accelerated
from tomocal.calibration.plate.canvas import Canvas, Resampler
from tomocal.calibration.plate.motion import PlateMotion
from tomocal.calibration.plate.parabola import Parabola, Tiles, pulls, stiffness
from tomocal.calibration.plate.prior import Prior
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.texture import Sample, Texture
from tomocal.calibration.plate.unknowns import Array, Placement
from tomocal.errors import DivergenceError
from tomocal.registration.chain import Overlay

_MOST_ITERATIONS, _TOLERANCE = 12, 0.03
# A step of this share of the model's own error bar is the last.
_SETTLED = 0.7


@dataclass
class PlateFit:
    """`unknowns` is the placement's vector. `watch` is told of each step."""

    prior: Prior
    unknowns: Array
    texture: Texture
    used: NDArray[np.bool_]
    resampler: Resampler
    watch: Callable[["PlateFit"], None]
    weighed: Tensor | None = None
    motion: PlateMotion | None = None

    @property
    def placement(self) -> Placement:
        return self.prior.placement

    @property
    def tilts(self) -> Array:
        return self.placement.tilts(self.unknowns)

    @property
    def views(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.used)

    def maps(self) -> Array:
        if not self.placement.is_sane(self.unknowns):
            raise DivergenceError("The fit has left everything that a microscope could do.")
        return self.placement.maps(self.unknowns)

    def canvas(self) -> Canvas:
        return self.resampler.canvas(self.maps(), self.used, self.motion)

    def move_to(self, level: Resampler) -> None:
        self.resampler, self.texture, self.weighed = level, self.texture.at_pitch(level.pitch), None

    def measure_texture(self, canvas: Canvas, iterations: int, afresh: bool = False) -> None:
        sample = Sample(canvas, self.tilts, self.views)
        if afresh:
            self.texture = sample.with_best_thickness(self.texture, self.placement.side)
        self.texture = sample.fitted(self.texture, iterations)

    def overlay(self) -> Overlay:
        canvas, pitch = self.canvas(), self.resampler.pitch
        across, along = (one.cpu() for one in canvas.frequencies())
        tilts = torch.tensor(self.tilts, dtype=torch.float32)
        # All views are weighed as the usual one, or a view that is out of place would stay so.
        usual = replace(self.texture, own=0 * self.texture.own)
        weights = usual.coherences(tilts, across, along[None]).numpy()
        views = (canvas.values * canvas.masks).cpu().numpy()
        thickness = self.texture.thickness / pitch
        return Overlay(
            views, self.tilts, self.resampler.sides, thickness, lambda view, *_: weights[view]
        )

    def information(self) -> float:
        """On the shift of one view among the others."""
        patches = Tiles.over(canvas := self.canvas())
        own = self._stiffness(canvas, patches).trace(axis1=2, axis2=3)
        return float(own.sum(1) @ patches.moments()[:, 2, 2])

    def _stiffness(self, canvas: Canvas, patches: Tiles) -> Array:
        return stiffness(self.texture, self.tilts, canvas, patches.seen_by(canvas.insides))

    def descend(self, steps: int, learning: bool = True) -> Parabola:
        """Returns the last parabola. With `learning`, the prior's widths follow the errors."""
        stiff, history = None, None
        for step in range(steps):
            canvas = self.canvas()
            patches = Tiles.over(canvas)
            if stiff is None or step == 2:
                self.measure_texture(canvas, 15 if learning else 3)
                stiff, history = self._stiffness(canvas, patches), None
            process = Process(self.texture, self.tilts, canvas)
            self.weighed = process.weighed(canvas, self.weighed, _MOST_ITERATIONS, _TOLERANCE)
            pulled = pulls(process, self.weighed, canvas, patches)
            flows = self.placement.flows(self.unknowns)
            parabola = Parabola.of(self.unknowns, flows, pulled, stiff, patches)
            if learning and step:
                self.prior = parabola.learnt(self.prior)
            basis, covariance = self.prior.basis, parabola.lowest(self.prior)[1]
            proposed = parabola.likeliest(self.prior) - self.unknowns
            variances = ((basis @ covariance) * basis).sum(1)
            taken = accelerated((proposed,), history, variances)
            self.unknowns, history = self.unknowns + taken[0], ((proposed,), taken)
            self.watch(self)
            sizes = self.placement.parts(
                proposed**2 / np.where(variances, variances, np.inf)
            ).values()
            if step and max(part.mean() for part in sizes) < _SETTLED**2:
                break
        return parabola
