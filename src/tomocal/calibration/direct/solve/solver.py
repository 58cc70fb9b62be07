"""The state of a joint fit, and the Gauss–Newton step that improves it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from tomocal.calibration.direct.model.forward import Projector, image_shape, observed, slopes_of
from tomocal.calibration.direct.model.image_prior import ImagePrior
from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.noise import (
    NoiseLaw,
    excess_variance,
    mean_square,
    weighted_rms,
)
from tomocal.calibration.direct.model.parameters import Parameters, Table
from tomocal.calibration.direct.model.slopes import Projected
from tomocal.calibration.direct.model.unknowns import INDEX, MOVES, Move
from tomocal.calibration.direct.model.weights import (
    column_trust,
    pixel_trust,
    view_trust,
    with_bounds,
)
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.acceleration import History, Step, accelerated
from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.newton import NewtonSystem, normal_symbol, pixel_curvature
from tomocal.errors import DivergenceError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators.transfers import download, floats, upload

# The furthest that one step may move the image's edge, in the level's pixels.
_LONGEST_STEP_PX = 2.0
_LONGEST_NUISANCE_STEP = 0.3
# The image prior in units of the noise that reaches a pixel; chosen on validation slices.
_STRENGTH, _SOFTNESS, _EDGE, _FLOOR = 0.6, 0.12, 8.0, 3.0
_MOST_FIRMING = 3.0
# The full primal-dual curvature overshoots.
_DUAL_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The fit's quadratic model at one state. Sinograms are (view, slice, column).

    `pull` is the slope of the geometry's prior, and `drift` is by how much each constraint is
    broken. `order` sorts the views by angle.
    """

    system: NewtonSystem
    residual: Tensor
    planes: dict[str, Tensor]
    precision: Tensor
    pull: Tensor
    drift: Tensor
    order: Tensor


@dataclass(eq=False)
class Solver:
    """Minimises ½‖y − A(ν)x‖²_W + image prior + σ²/2 Σ (ν − nominal)²/τ² at one resolution.

    σ follows the residual, down to the white noise. So a badly aligned start gets a heavily
    smoothed image, and the smoothing fades as the geometry improves.
    """

    level: Measurements
    grid: ImageGrid
    parameters: Parameters
    settings: DirectSettings
    table: Table
    widths: Table
    """τ, the prior standard deviation of each entry of the table."""
    white_noise: float
    image: Tensor
    noise: float
    law: NoiseLaw = field(default_factory=NoiseLaw)
    dual: Tensor | None = None
    relief: float = 1.0
    """Weakens the image prior while the geometry moves, because the prior biases it."""
    history: History | None = field(default=None, init=False)
    hold_noise: bool = False
    excess: NDArray[np.float64] = field(default_factory=lambda: np.ones(len(INDEX)))
    """For each plane, the factor on σ² that stands for errors of the model."""
    variances: Table | None = field(default=None, repr=False)
    """The table's variances at the last step, had the image been known."""
    coarser_table: Table | None = field(default=None, repr=False)
    """As the last level left it."""

    @property
    def geometry(self) -> ScanGeometry:
        return self.parameters.geometry(self.table)

    def on_level(self, level: Measurements, grid: ImageGrid, white_noise: float) -> "Solver":
        volumes = self.image.unflatten(0, (len(level.values), 1, -1))
        mode = "trilinear" if grid.size >= self.grid.size else "area"
        image = interpolate(volumes, image_shape(level, grid), mode=mode).flatten(0, 2)
        return replace(
            self, level=level, grid=grid, white_noise=white_noise, image=image, dual=None
        )

    def levelled(self) -> tuple[Tensor, Tensor, Projector]:
        """The measurements and their weights as sinograms, and their operator."""
        return observed(self.level, self.geometry, self.grid)

    def predicted(self, operator: Projector) -> tuple[Tensor, Tensor]:
        """The image's line integrals, and what the detector makes of them."""
        projected = Projected(operator(self.image), self.level, self.geometry, self.parameters.peak)
        return projected.values, self.parameters.detected(projected, self.table)[0]

    def residual(self) -> tuple[Tensor, Tensor]:
        """Measured less predicted, and the measurements' weights."""
        values, weights, operator = self.levelled()
        return values - self.predicted(operator)[1], weights

    def misfit(self) -> float:
        return math.sqrt(self._squared_misfit())

    def _squared_misfit(self) -> Tensor:
        residual, weights = self.residual()
        return mean_square(residual, weights * view_trust(residual, weights))

    def without_background(self, data: Measurements) -> Measurements:
        """`data`, at any binning, less what the nuisances make of an empty beam."""
        empty = Projected(torch.zeros_like(data.values[0, :, :1]), data, self.geometry, 1.0)
        return replace(data, values=data.values - self.parameters.detected(empty, self.table)[0])

    def linearise(self) -> Linearisation:
        values, weights, operator = self.levelled()
        slopes = slopes_of(self.image, operator, self.level, self.geometry, self.parameters)
        predicted, response = self.parameters.detected(slopes, self.table)
        planes, residual = self.parameters.planes(slopes, response), values - predicted
        del slopes  # It is several times as large as the data.
        if self.settings.nonnegative:
            weights = with_bounds(weights, values, predicted, self.parameters.peak)
        weights = (
            self._weighted(residual, weights, predicted, operator.geometry) * response.square()
        )
        residual = residual / response
        curvature = pixel_curvature(operator)
        # Only plain total variation costs the same for an object of any size.
        edge = math.inf if "detector_1" in self.parameters.free else _EDGE
        prior = ImagePrior(
            self.image,
            self.dual,
            strength=_STRENGTH
            * self.relief
            # Errors of the model do not average out as noise does, so they need more of it.
            * min(math.sqrt(self.excess[INDEX["angle"]]), _MOST_FIRMING)
            * self.settings.smoothing
            * self.noise
            * math.sqrt(curvature),
            softness=_SOFTNESS * self.noise / math.sqrt(curvature),
            edge=edge * self.noise / math.sqrt(curvature),
            floor=_FLOOR * curvature * self.settings.nonnegative,
        )
        angles, order, constraints, precision, pull, drift = upload(
            weights.device,
            operator.geometry.angles_deg % 180,
            np.argsort(self.parameters.nominal.angles_deg, kind="stable"),
            *self._geometry_prior(),
        )
        elimination = None
        if self.parameters.free:
            stacked, per_view = planes.flatten(2), self.parameters.per_view
            elimination = Elimination(stacked, weights, per_view, precision, constraints)
        symbol = normal_symbol(operator, angles.to(weights.dtype))
        system = NewtonSystem(operator, weights, prior, elimination, symbol)
        named = dict(zip(self.parameters.free, planes.unbind(1), strict=True))
        return Linearisation(system, residual, named, precision, pull, drift, order.long())

    def _geometry_prior(self) -> tuple[np.ndarray, ...]:
        """The free planes' constraints, precision and pull, and the drift from the constraints."""
        columns, own = self.parameters.columns, self.parameters.per_view
        constraints = self.parameters.constraints(self.level.used_views(), self.widths)
        precision = (self.noise**2 * self.excess / self.widths**2)[:, columns]
        precision[:, own:] /= len(precision)
        current = self.table[:, columns]
        drift = np.einsum("vp,vpc->c", current[:, :own], constraints)
        return constraints, precision, precision * current, drift

    def step(self, iterations: int) -> Tensor:
        """One Gauss–Newton step. Returns the mean squared residual before it."""
        model = self.linearise()
        system, elimination = model.system, model.system.elimination
        weighted, move = (system.weights * model.residual)[None], None
        if elimination:
            move = elimination.solve(elimination.correlate(weighted) - model.pull, -model.drift)
        change, move = system.solve(weighted, -system.prior.slope, move, iterations)
        change, misfit = change[0], mean_square(model.residual, system.weights)
        self.dual = system.prior.dual_after(change) * _DUAL_SHARE
        if elimination and move is not None:
            reach, moves = self._reach(), np.zeros_like(self.table)
            excess = [] if self.hold_noise else self._excesses(model)
            moved, variances, *found = download(move[0], elimination.variances(), *excess)
            moves[:, self.parameters.columns], self.variances = moved, self.spread(variances)
            if found:
                self._take_excesses(found)
            del model, system, elimination, weighted  # Or they stay while the step is tried.
            self._advance(Step(change, np.clip(moves, -reach, reach)), self.variances)
        else:
            self.image = self.image + change
        return misfit

    def _advance(self, proposed: Step, variances: Table) -> None:
        """Take the accelerated step, unless it fits the data worse than the proposed one."""

        def after(step: Step) -> Solver:
            return replace(self, image=self.image + step.image, table=self.table + step.table)

        taken = accelerated(proposed, self.history, variances)
        if taken is not proposed:
            bold, plain = np.sqrt(floats(*(after(s)._squared_misfit() for s in (taken, proposed))))
            taken = proposed if bold > 1.01 * plain else taken
        self.image, self.table = self.image + taken.image, self.table + taken.table
        self.history = History(proposed, taken)

    def spread(self, variances: NDArray[np.float64]) -> Table:
        """Variances for unit noise, (view, free plane), as a table of real ones."""
        table = np.zeros_like(self.table)
        table[:, self.parameters.columns] = variances
        return table * self.noise**2 * self.excess

    def measure_excess(self) -> None:
        if excesses := self._excesses(self.linearise()):
            self._take_excesses(download(*excesses))

    def _take_excesses(self, excesses: list[NDArray[np.float64]]) -> None:
        self.excess = self.excess.copy()
        self.excess[[INDEX[move.name] for move in self.parameters.moves]] = excesses

    def _excesses(self, model: Linearisation) -> list[Tensor]:
        elimination, residual = model.system.elimination, model.residual
        assert elimination is not None
        # What the next step will remove is no error of the model.
        move = elimination.solve(elimination.correlate((model.system.weights * residual)[None]))
        residual = residual - elimination.effect(move).view_as(residual)
        weights, residual = model.system.weights[model.order], residual[model.order]
        where = weights, residual, self.noise, self.grid.size
        return [
            excess_variance(model.planes[one.name][model.order], *where, one.per_view)
            for one in self.parameters.moves
        ]

    def settle_image(self, steps: int, iterations: int) -> None:
        """Improve the image alone."""
        parameters = self.parameters
        self.parameters = replace(parameters, free=())
        for _ in range(steps):
            self.step(iterations)
        self.parameters = parameters

    def _weighted(
        self, residual: Tensor, weights: Tensor, predicted: Tensor, flat: ScanGeometry
    ) -> Tensor:
        """Each measurement's weight in this step. Updates σ on the way."""
        weights = weights * view_trust(residual, weights)
        misfit = weighted_rms(residual, weights)
        if not math.isfinite(misfit):
            raise DivergenceError(
                "The direct fit diverged. Check the angles and the kind of signal, or estimate "
                "fewer unknowns."
            )
        if not self.hold_noise:
            self.noise = max(self.white_noise, min(misfit, self.noise * 1.5))
        if self.law.rate:
            # Only the white part follows the counts; the model's errors do not.
            share = min(1.0, (self.white_noise / self.noise) ** 2) * 0.9
            precision = 1 / (1 + share * (self.law.variance(predicted) - 1))
            weights, residual = weights * precision, residual * precision.sqrt()
        scores = residual / max(self.noise, misfit)
        return weights * pixel_trust(scores) * column_trust(scores, weights, flat.centre_px)

    def pixel(self, move: Move) -> float:
        """The amount of `move` that carries the image's edge by one of this level's pixels."""
        beam = self.parameters.nominal.fan
        share = 2 / self.grid.size_seen_by(self.level.values.shape[-1])
        if beam and move.field == "source_detector":
            share *= 2 * beam.source_origin / self.grid.width
        return {"px": self.level.factor, "°": math.degrees(share), "share": share}[move.unit]

    def _reach(self) -> np.ndarray:
        reach = np.full(self.table.shape[1], _LONGEST_NUISANCE_STEP)
        for move in MOVES:
            reach[INDEX[move.name]] = _LONGEST_STEP_PX * self.pixel(move)
        reach[INDEX["distance"]] = min(reach[INDEX["distance"]], _LONGEST_NUISANCE_STEP)
        return reach
