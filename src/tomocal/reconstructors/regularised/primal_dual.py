"""min ½‖A x − y‖²_W + λ·R(x), by a primal-dual iteration whose dual step is a ramp filter."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.coverage import covered_arc_deg, view_widths_deg
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.travel import views_of_a_slice
from tomocal.operators import NativeOperator, VolumeOperator, fastest_operator
from tomocal.reconstructors.faded_fbp import Fade, FadedFbp
from tomocal.reconstructors.regularised.total_variation import TotalVariation

# The ramp levels off where views stop overlapping in the image's spectrum. Then ‖AᵀDA‖ is this.
_RAMP_CEILING, _PARALLEL_NORM = 0.7, 1.45
_RELAXATION = 1.4
# The primal step's factor and the fewest iterations, chosen on validation slices. What no ray
# measures, only the prior fills in, and slowly.
_COMPLETE, _INCOMPLETE = (0.08, 7), (0.2, 50)
_MOST_ITERATIONS = 50
_VALUES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Problem:
    """`values` and their `weights` in [0, 1] are (view, row, column), each row a slice's.

    `noise` is the values' rough RMS error. `grid` has the detector's pixel size and holds all of
    the object, which is `truncated` if the views do not. A `signed` one may be negative anywhere.
    On a `VolumeGrid` the rows are the detector's own, and the rays may cross slices.
    `precision` is each value's, beside that of `noise`. No true value exceeds `highest`.
    Where the source travels, only the share `in_view` of the views show a slice.
    """

    values: Tensor
    weights: Tensor
    geometry: ScanGeometry
    grid: ImageGrid
    noise: float
    signed: bool = False
    truncated: bool = False
    precision: Tensor | None = None
    highest: Tensor | None = None
    in_view: float = 1.0

    @property
    def effort(self) -> tuple[float, int]:
        return effort(self.geometry, self.grid.size, self.truncated)

    @cached_property
    def operator(self) -> NativeOperator | VolumeOperator:
        """With lengths in the grid's pixels, so that no constant depends on the unit."""
        geometry, pitch = self.geometry, self.grid.pixel_size
        fan = geometry.fan and geometry.fan.scaled(1 / pitch)
        lengths = "pixel_size", "height", "source_offset"
        scaled = replace(geometry, fan=fan, **{n: getattr(geometry, n) / pitch for n in lengths})
        scaled = replace(scaled, motion=geometry.motion and geometry.motion.placed(1 / pitch))
        grid = ImageGrid(self.grid.size)
        if isinstance(self.grid, VolumeGrid):
            return VolumeOperator(scaled, grid, self.grid.slices, self.grid.middle / pitch)
        return fastest_operator(scaled, grid)

    def first_image(self, values: Tensor, seen: NDArray[np.bool_]) -> Tensor:
        """The FBP of the `seen` views of `values`."""
        operator, views = self.operator, np.flatnonzero(seen).tolist()
        geometry, values = operator.geometry.select_views(seen), values[views]
        if not isinstance(self.grid, VolumeGrid):
            return FadedFbp(geometry, operator.grid)(values).contiguous()
        volume, fade, even = operator.volume, Fade(geometry), values.new_zeros(())
        if self.grid.is_filled:  # No filter passes an even layer.
            paths = operator(values.new_ones(operator.image_shape))[views]
            even = (paths * values).sum() / paths.square().sum()
            values = values - even * paths
        faded = VolumeOperator(fade.geometry, volume, volume.slices, volume.middle)
        return faded.fbp(fade(values)).add_(even)


def effort(geometry: ScanGeometry, size: int, truncated: bool) -> tuple[float, int]:
    """The primal step's factor, and the fewest iterations."""
    wedge = covered_arc_deg(geometry.angles_deg, 180.0)[1] < 180
    factor, fewest = _INCOMPLETE if wedge or truncated or geometry.lean_deg else _COMPLETE
    between_views = round(4 * size / views_of_a_slice(geometry))
    return factor, min(max(fewest, between_views), _MOST_ITERATIONS)


def regularised(problem: Problem, strength: float, contrast: float) -> Tensor:
    """The volume (row, y, x), for λ = strength · noise · √views.

    `contrast`, from `choose_strength`, sets the step size. Neither that nor the number of
    iterations depends on the rows, so overlapping slabs agree.
    """
    solver = solved(problem, strength, contrast, np.ones(problem.geometry.views, bool))
    return solver.image.mul_(problem.noise / problem.grid.pixel_size)


def solved(
    problem: Problem, strength: float, contrast: float, seen: NDArray[np.bool_]
) -> "PrimalDual":
    solver = PrimalDual(problem, seen)
    # A prior that is strong beside the image takes short steps, and so needs more of them.
    slow = math.ceil(0.6 / solver.step_share(strength, contrast))
    solver.advance(strength, contrast, min(max(problem.effort[1], slow), _MOST_ITERATIONS))
    return solver


class PrimalDual:
    """Starts from the FBP of the `seen` views, and fits only those. Values count in noises.

    With D the ramp filter, AᵀDA is nearly the identity, so all frequencies converge at once.
    """

    def __init__(self, problem: Problem, seen: NDArray[np.bool_]) -> None:
        self._problem, self._operator = problem, problem.operator
        geometry, size = self._operator.geometry, problem.grid.size
        self._values, self._views = problem.values / problem.noise, seen.sum() * problem.in_view
        widths = np.zeros(geometry.views)
        half_turns = 2 if geometry.lean_deg else 1
        widths[seen] = np.deg2rad(view_widths_deg(geometry.angles_deg[seen], 180.0 * half_turns))
        if geometry.travels:  # Views in one direction need not show the same slices.
            widths = np.pi * half_turns / self._views * seen
        widths *= math.cos(math.radians(geometry.lean_deg)) / half_turns
        self._width = float(widths[seen].mean())
        self._frequencies = torch.fft.rfftfreq(2 * geometry.columns, device=self._values.device)
        self._frequencies += 0.3 / size
        self._ramp = self._values.new_tensor(widths)[:, None, None] * self._frequencies
        self._ramp.clamp_(max=_RAMP_CEILING / size)
        self._norm = self._values.new_tensor(_PARALLEL_NORM)

        self.image = problem.first_image(self._values, seen)
        self._relaxed, self._moved = self.image.clone(), torch.empty_like(self.image)
        self._projected = self._relaxed_projected = self._operator(self.image)
        self._dual: Tensor | None = None
        self._step = 0.0
        self._prior = TotalVariation(self.image, problem.signed)
        self._weights, self._scale = problem.weights, 1.0
        if problem.precision is not None:
            self._scale = 1 / float(problem.precision.max())
            self._weights = problem.precision * problem.weights * self._scale
        self._slack = None if self._weights.min() == 1 else torch.zeros_like(self._values)
        self._room = (
            None if problem.highest is None else problem.highest / problem.noise - self._values
        )
        self._slack_step = _PARALLEL_NORM / self._ramp.max()

    def step_share(self, strength: float, contrast: float) -> float:
        """Where the prior is weak beside the image, it needs long steps to have its effect."""
        pull = strength * self._scale**2 * math.sqrt(self._views) * self._width
        return max(self._problem.effort[0] * math.sqrt(contrast / pull), 1e-6)

    def advance(self, strength: float, contrast: float, iterations: int) -> None:
        step = self._width * float(np.clip(self.step_share(strength, contrast), 0.04, 1.0))
        for _ in range(iterations):
            self._iterate(strength, step)

    def _iterate(self, strength: float, step: float) -> None:
        self._catch_up()
        moved = self._moved.copy_(self._relaxed)
        if self._dual is not None:
            moved.sub_(self._operator.T(self._dual), alpha=step)
        weight = step * strength * self._scale * math.sqrt(self._views)
        self._prior.nearest(moved, weight, self._prior.rounds(strength), out=self.image)
        self._step = step

    def _catch_up(self) -> None:
        """The dual half of the last iteration, which a finished image does not need."""
        if not (step := self._step):
            return
        self._projected, self._step = self._operator(self.image), 0.0
        self._dual = torch.zeros_like(self._values) if self._dual is None else self._dual
        change = torch.sub(self.image, self._relaxed, out=self._moved)
        seen_change = self._projected - self._relaxed_projected
        misfit = (self._projected + seen_change).sub_(self._values)
        moved, distance = seen_change, change.flatten().dot(change.flatten())
        if self._slack is not None:
            loosening = self._loosening(self._slack, self._dual, step * self._slack_step)
            misfit.sub_(self._slack).sub_(loosening, alpha=2)
            self._slack.add_(loosening, alpha=_RELAXATION)
            distance += loosening.flatten().dot(loosening.flatten()) / self._slack_step
            moved = seen_change - loosening
        # A fan's rays crowd near the source, where a parallel beam's step would diverge.
        norm = _energy(moved, self._ramp) / distance
        self._norm = torch.maximum(self._norm, norm.nan_to_num(0.0, 0.0))
        gains = self._ramp / (self._ramp + step * self._norm)
        self._dual.add_(_filtered(misfit.sub_(self._dual), gains), alpha=_RELAXATION)
        self._relaxed.add_(change, alpha=_RELAXATION)
        self._relaxed_projected = self._relaxed_projected.add(seen_change, alpha=_RELAXATION)

    def _loosening(self, slack: Tensor, dual: Tensor, length: Tensor) -> Tensor:
        """The change of `slack`, by which values that weigh less than 1 give way to the image.

        Weighting the misfit itself would not commute with the ramp, and would diverge.
        """
        weights = self._weights
        change = (dual - weights * (dual + slack)).mul_(length).div_(1 + (length - 1) * weights)
        return change if self._room is None else torch.minimum(change, self._room - slack)

    def predicted(self) -> Tensor:
        """The image's views, in the values' unit."""
        self._catch_up()
        return self._projected * self._problem.noise

    def error(self, views: list[int], predicted: Tensor | None = None) -> float:
        """In predicting `views`, under the ramp, which weighs frequencies as the image does.

        Another image's views may be given as `predicted`.
        """
        self._catch_up()
        own = (
            self._projected[views] if predicted is None else predicted[views] / self._problem.noise
        )
        misfit = (own - self._values[views]) * self._problem.weights[views]
        return float(_energy(misfit, self._frequencies))

    def energy(self, views: list[int]) -> float:
        """Of the image's own `views`, on the scale of `error`."""
        self._catch_up()
        return float(_energy(self._projected[views], self._frequencies))


def _spectra(views: Tensor, gains: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Of a few views at a time, which stay in the cache, with their gains.

    They are mirrored, or an object that leaves the detector would end in a step.
    """
    count = max(1, _VALUES_AT_ONCE // math.prod(views.shape[1:]))
    for some, own in zip(
        views.split(count), gains.expand(len(views), 1, -1).split(count), strict=True
    ):
        yield torch.fft.rfft(torch.cat([some, some.flip(-1)], -1)), own


def _filtered(views: Tensor, gains: Tensor) -> Tensor:
    parts = (torch.fft.irfft(spectra.mul_(own)) for spectra, own in _spectra(views, gains))
    return torch.cat([part[..., : views.shape[-1]].contiguous() for part in parts])


def _energy(views: Tensor, gains: Tensor) -> Tensor:
    """⟨views, `_filtered`(views)⟩, but for the lowest frequency, which counts twice."""
    parts = [
        spectra.real.square().addcmul_(spectra.imag, spectra.imag).mul_(own).sum()
        for spectra, own in _spectra(views, gains)
    ]
    return torch.stack(parts).sum() / (2 * views.shape[-1])
