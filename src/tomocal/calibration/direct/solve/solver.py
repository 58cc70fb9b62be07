"""The state of a joint fit, and the Gauss–Newton step that improves it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from tomocal.calibration.acceleration import Step, accelerated
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import (
    excess_variance,
    mean_square,
    share_following,
    weighted_rms,
)
from tomocal.calibration.direct.projection import (
    SliceProjection,
    VolumeProjection,
    image_shape,
    projection_of,
)
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.image_prior import ImagePrior
from tomocal.calibration.direct.solve.newton import NewtonSystem
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.weights import (
    column_trust,
    pixel_trust,
    view_trust,
    with_bounds,
)
from tomocal.errors import DivergenceError, InputError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.block import DetectorBlock, RayBlock
from tomocal.model.integrals import Integrals
from tomocal.model.model import Model, Table
from tomocal.operators.normal import normal_symbol, pixel_curvature
from tomocal.operators.transfers import beside, download, floats, upload

# The furthest that one step may move the image's edge, in the level's pixels.
_LONGEST_STEP_PX = 2.0
# The image prior in units of the noise that reaches a pixel; chosen on validation slices.
_STRENGTH, _SOFTNESS, _EDGE, _FLOOR = 0.6, 0.12, 8.0, 3.0
_FAINT_PRIOR = 0.02
# The full primal-dual curvature overshoots.
DUAL_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The fit's quadratic model at one state. Sinograms are (view, slice, column).

    `planes` holds the derivative in each moving block, (view, block, slice, column). `pull` is the
    slope of their prior, and `drift` is by how much each constraint is broken.
    """

    system: NewtonSystem
    residual: Tensor
    planes: Tensor
    precision: Tensor
    pull: Tensor
    drift: Tensor


@dataclass(eq=False)
class Solver:
    """Minimises ½‖y − A(ν)x‖²_W + image prior + σ²/2 Σ (ν − nominal)²/τ² at one resolution.

    σ follows the residual, down to the white noise. So a badly aligned start gets a heavily
    smoothed image, and the smoothing fades as the geometry improves. Arrays are replaced and
    never changed, so that a copy by `dataclasses.replace` is a fit of its own.
    """

    level: Level
    model: Model
    settings: DirectSettings
    table: Table
    widths: Table
    """τ, the prior standard deviation of each entry of the table."""
    excess: NDArray[np.float64]
    """For each block, the factor on σ² that stands for errors of the model."""
    image: Tensor
    noise: float
    dual: Tensor | None = None
    relief: float = 1.0
    """Weakens the image prior while the geometry moves, because the prior biases it."""
    hold_noise: bool = False
    information: Table | None = field(default=None, repr=False)
    """The inverse variances at the last step, had the image been known and there been no prior."""
    coarser_table: Table | None = field(default=None, repr=False)
    """As the last level left it."""
    history: tuple[Step, Step] | None = field(default=None, init=False)
    _projected: tuple = field(default=(None, None, None), repr=False)

    @classmethod
    def fresh(cls, level: Level, model: Model, table: Table, settings: DirectSettings) -> "Solver":
        """From a blank image."""
        data, (slices, *plane) = level.data, image_shape(level.data, level.grid)
        image = data.values.new_zeros(len(data.values) * slices, *plane)
        noise, excess = 0.03 * weighted_rms(data.values, data.weights), np.ones(table.shape[1])
        solver = cls(level, model, settings, table, model.first_widths(), excess, image, noise)
        seen = solver.projection
        if isinstance(level.grid, VolumeGrid) and level.grid.is_filled:
            # Or what only a few rays reach would stay empty, and leave a bright rim.
            paths = seen.operator(torch.ones_like(image))
            image += (seen.weights * paths * seen.values).sum() / (seen.weights * paths**2).sum()
        solver.settle_image(1, 8)
        if isinstance(seen, VolumeProjection):
            solver.image = seen.continued(solver.image)
        solver.settle_image(1, 8)
        return solver

    @property
    def data(self) -> Measurements:
        return self.level.data

    @property
    def grid(self) -> ImageGrid:
        return self.level.grid

    @property
    def geometry(self) -> ScanGeometry:
        return self.projection.geometry

    @property
    def projection(self) -> VolumeProjection | SliceProjection:
        table, level, projection = self._projected
        if table is not self.table or level is not self.level:
            projection = projection_of(self.data, self.model, self.table, self.grid)
            self._projected = self.table, self.level, projection
        return projection

    def values(self, name: str) -> NDArray[np.float64]:
        return self.table[:, self.model.index[name]]

    def with_values(self, name: str, values: NDArray[np.float64] | float) -> "Solver":
        table = self.table.copy()
        table[:, self.model.index[name]] = values
        return replace(self, table=table)

    def on_level(self, level: Level) -> Self:
        volumes = self.image.unflatten(0, (len(level.data.values), 1, -1))
        mode = "trilinear" if level.grid.size >= self.grid.size else "area"
        image = interpolate(volumes, image_shape(level.data, level.grid), mode=mode).flatten(0, 2)
        return replace(self, level=level, image=image, dual=None)

    def unregularised(self) -> "Solver":
        """With next to no image prior, to tell what any image at all could imitate."""
        settings = replace(self.settings, nonnegative=False)
        return replace(self, settings=settings, relief=_FAINT_PRIOR, dual=None)

    def integrals(self, values: Tensor | None = None) -> Integrals:
        """By default those of the image."""
        values = self.projection.operator(self.image) if values is None else values
        return Integrals(values, self.model.nominal.columns, self.data.factor, self.model.peak)

    def predicted(self) -> Tensor:
        return self.model.detected(self.integrals(), self.table)[0]

    def residual(self) -> tuple[Tensor, Tensor]:
        """Measured less predicted, and the measurements' weights."""
        return self.projection.values - self.predicted(), self.projection.weights

    def misfit(self) -> float:
        return math.sqrt(self._squared_misfit())

    def _squared_misfit(self) -> Tensor:
        residual, weights = self.residual()
        return mean_square(residual, weights * view_trust(residual, weights))

    def without_background(self, data: Measurements) -> Measurements:
        """`data`, at any binning, less what the detector makes of an empty beam."""
        empty = replace(self.integrals(torch.zeros_like(data.values[0, :, :1])), factor=data.factor)
        return replace(data, values=data.values - self.model.detected(empty, self.table)[0])

    def linearise(self, given: Sequence[Tensor] | None = None) -> Linearisation:
        """The derivatives in the free blocks of the rays may be `given`."""
        model, seen, values, slopes = self.model, self.projection, None, list(given or ())
        if model.rays and not slopes:
            values, *slopes = seen.derivatives(self.image, model.rays)
        integrals = self.integrals(values)
        predicted, response = model.detected(integrals, self.table)
        planes = response.new_empty(len(response), len(model.moving), *response.shape[1:])
        for block, plane in zip(model.moving, planes.unbind(1), strict=True):
            plane[:] = (
                block.effect(integrals) / response
                if isinstance(block, DetectorBlock)
                else slopes.pop(0)
            )
        residual, weights = seen.values - predicted, seen.weights
        if self.settings.nonnegative:
            weights = with_bounds(weights, seen.values, predicted, model.peak)
        weights = self._weighted(residual, weights, predicted) * response.square()
        angles, constraints, precision, pull, drift = upload(
            weights, seen.geometry.angles_deg % 180, *self._geometry_prior(), dtype=torch.float64
        )
        elimination = None
        if model.moving:
            stacked = planes.flatten(2)
            elimination = Elimination(stacked, weights, model.per_view, precision, constraints)
        symbol = normal_symbol(seen.operator, angles.to(weights.dtype), self.level.is_volume)
        system = NewtonSystem(seen.operator, weights, self._image_prior(), elimination, symbol)
        return Linearisation(system, residual / response, planes, precision, pull, drift)

    def _image_prior(self) -> ImagePrior:
        curvature, model = pixel_curvature(self.projection.operator), self.model
        strength = _STRENGTH * self.relief * self.settings.smoothing
        # Only plain total variation costs the same for an object of any size.
        edge = math.inf if any(block.rescales for block in model.rays) else _EDGE
        unit = self.noise / math.sqrt(curvature)
        floor = _FLOOR * curvature * self.settings.nonnegative
        return ImagePrior(
            self.image,
            self.dual,
            strength * unit * curvature,
            _SOFTNESS * unit,
            edge * unit,
            floor,
            2 + self.level.is_volume,
        )

    def _geometry_prior(self) -> tuple[np.ndarray, ...]:
        """The moving blocks' constraints, precision and pull, and the constraints' drift."""
        columns, own = self.model.columns(), self.model.per_view
        constraints = self.model.constraints(self.data.used_views(), self.widths)
        precision = (self.noise**2 * self.excess / self.widths**2)[:, columns]
        precision[:, own:] /= len(precision)
        current = self.table[:, columns]
        drift = np.einsum("vp,vpc->c", current[:, :own], constraints)
        return constraints, precision, precision * current, drift

    def step(self, iterations: int) -> float:
        """One Gauss–Newton step. Returns the mean squared residual before it.

        It waits for a device three times: for σ, for the move, and to choose between two moves.
        """
        linear = self.linearise()
        system, elimination = linear.system, linear.system.elimination
        weighted, move = (system.weights * linear.residual)[None], None
        if elimination:
            move = elimination.solve(elimination.correlate(weighted) - linear.pull, -linear.drift)
        change, move = system.solve(weighted, -system.prior.slope, move, iterations)
        change = change[0]
        self.dual = system.prior.dual_after(change) * DUAL_SHARE
        if move is None:
            self.image = self.image + change
            return float(mean_square(linear.residual, system.weights))
        reach, (moves, variances, misfit) = self.reach(), self.measured(linear, move[0])
        del linear, system, elimination, weighted  # Or they stay while the step is tried.
        self._advance((np.clip(moves, -reach, reach), change), variances)
        return misfit

    def _advance(self, proposed: Step, variances: Table) -> None:
        """Take the accelerated step, unless it fits the data worse than the proposed one.

        A step to a geometry that no scanner can have is not taken.
        """
        bold, tried = accelerated(proposed, self.history, variances), []
        for step in [proposed] if bold is proposed else [bold, proposed]:
            with suppress(InputError):
                after = replace(self, table=self.table + step[0], image=self.image + step[1])
                tried.append((step, after, after.projection))
        if len(tried) > 1:
            misfits = np.sqrt(floats(*(after._squared_misfit() for _, after, _ in tried)))
            tried = tried[int(misfits[0] > 1.01 * misfits[1]) :]
        if tried:
            taken, after, _ = tried[0]
            self.image, self.table, self._projected = after.image, after.table, after._projected
            self.history = proposed, taken

    def measure_errors(self) -> None:
        """Set `excess` and `information` without a step."""
        if self.model.rays:
            linear = self.linearise()
            self.measured(linear, linear.pull)

    def measured(self, linear: Linearisation, move: Tensor) -> tuple[Table, Table, float]:
        """`move` and the variances as tables, and the misfit. Sets `excess` and `information`."""
        system = linear.system
        assert system.elimination is not None
        excess = [] if self.hold_noise else self._excesses(linear)
        own = system.elimination.variances(), mean_square(linear.residual, system.weights)
        moved, unit, misfit, *found = download(move, *own, *excess)
        tables = np.zeros((2, *self.table.shape))
        tables[..., self.model.columns()] = moved, unit
        variances = tables[1] * self.noise**2 * self.excess
        self.information = (1 / variances.clip(1e-30) - self.widths**-2).clip(1e-12)
        if found:
            self.excess = self.excess.copy()
            self.excess[self.model.columns(self.model.rays)] = found
        return tables[0], variances, float(misfit)

    def _excesses(self, linear: Linearisation) -> list[Tensor]:
        elimination, residual = linear.system.elimination, linear.residual
        assert elimination is not None
        # What the next step will remove is no error of the model.
        move = elimination.solve(elimination.correlate((linear.system.weights * residual)[None]))
        residual = residual - elimination.effect(move).view_as(residual)
        by_angle = np.argsort(self.model.nominal.angles_deg, kind="stable")
        order = beside(residual, by_angle, torch.long)
        where = linear.system.weights[order], residual[order], self.noise, self.grid.size
        return [
            excess_variance(plane[order], *where, block.per_view)
            for block, plane in zip(self.model.moving, linear.planes.unbind(1), strict=True)
            if isinstance(block, RayBlock)
        ]

    def settle_image(self, steps: int, iterations: int) -> None:
        """Improve the image alone."""
        model, self.model = self.model, self.model.only([])
        for _ in range(steps):
            self.step(iterations)
        self.model = model

    def _weighted(self, residual: Tensor, weights: Tensor, predicted: Tensor) -> Tensor:
        """Each measurement's weight in this step. Updates σ on the way."""
        flat = self.projection.operator.geometry
        weights, level = weights * view_trust(residual, weights), self.level
        misfit = weighted_rms(residual, weights)
        if not math.isfinite(misfit):
            raise DivergenceError(
                "The direct fit diverged. Check the angles and the kind of signal, or estimate "
                "fewer unknowns."
            )
        if not self.hold_noise:
            self.noise = max(level.white_noise, min(misfit, self.noise * 1.5))
        if level.law.rate:
            # Only the white part follows the counts; the model's errors do not.
            most = min(1.0, (level.white_noise / self.noise) ** 2) * 0.9
            variance = level.law.variance(predicted)
            share: Tensor | float = most
            if level.data.factor == 1:  # A coarser residual shows too little of the noise.
                share = share_following(variance, residual / (misfit or 1), weights).clamp(0, most)
            precision = 1 / (1 + share * (variance - 1))
            weights, residual = weights * precision, residual * precision.sqrt()
        scores, axis = (
            residual / max(self.noise, misfit),
            -flat.detector_coordinates()[:, 0].mean() / flat.pixel_size,
        )
        return weights * pixel_trust(scores) * column_trust(scores, weights, axis)

    def pixel(self, block: RayBlock) -> float:
        """The value of `block` that carries the image's edge by one of this level's pixels."""
        factor, across = self.data.factor, self.grid.size_seen_by(self.data.values.shape[-1])
        return factor * self.model.pixel(block, factor * across / 2)

    def reach(self) -> np.ndarray:
        reach = np.array([block.longest_step for block in self.model.blocks])
        for block, column in zip(self.model.rays, self.model.columns(self.model.rays), strict=True):
            reach[column] = min(reach[column], _LONGEST_STEP_PX * self.pixel(block))
        return reach
