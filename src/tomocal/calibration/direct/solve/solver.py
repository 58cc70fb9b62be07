"""The state of a joint fit, and the Gauss–Newton step that improves it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from tomocal.calibration.direct.model.image_prior import ImagePrior
from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.noise import excess_variance, weighted_rms
from tomocal.calibration.direct.model.parameters import DRIFT, INDEX, PLANES, Parameters, Table
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.acceleration import History, Step, accelerated
from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.newton import NewtonSystem, normal_symbol, pixel_curvature
from tomocal.errors import DivergenceError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators import NativeOperator

# The furthest that one step may move the image's edge, in the level's pixels.
_LONGEST_STEP_PX = 2.0
# The image prior in units of the noise that reaches a pixel; chosen on validation slices.
_STRENGTH, _SOFTNESS, _EDGE, _FLOOR = 0.6, 0.12, 8.0, 3.0
_OUTLIER = 2.0
# The full primal-dual curvature overshoots.
_DUAL_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The fit's quadratic model at one state. Sinograms are (view, slice, column)."""

    system: NewtonSystem
    residual: Tensor
    planes: dict[str, Tensor]
    precision: Tensor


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
    dual: Tensor | None = None
    relief: float = 1.0
    """Weakens the image prior while the geometry moves, because the prior biases it."""
    history: History | None = field(default=None, init=False)
    hold_noise: bool = False
    excess: NDArray[np.float64] = field(default_factory=lambda: np.ones(len(PLANES)))
    """For each plane, the factor on σ² that stands for errors of the model."""
    variances: Table | None = field(default=None, repr=False)
    """The table's variances at the last step, had the image been known."""

    @property
    def geometry(self) -> ScanGeometry:
        return self.parameters.geometry(self.table)

    def on_level(self, level: Measurements, grid: ImageGrid, white_noise: float) -> "Solver":
        slices = level.values.shape[0] * level.values.shape[2]
        volumes = self.image.unflatten(0, (len(level.values), 1, -1))
        shape = (level.values.shape[2], grid.size, grid.size)
        mode = "trilinear" if grid.size >= self.grid.size else "area"
        image = interpolate(volumes, shape, mode=mode).reshape(slices, grid.size, grid.size)
        return replace(
            self, level=level, grid=grid, white_noise=white_noise, image=image, dual=None
        )

    def sinograms(self) -> tuple[Tensor, Tensor, NativeOperator]:
        """The levelled data, freed of intensity drift, their weights, and their operator."""
        values, weights, flat = self.level.sinograms(self.geometry)
        gain, background = self.drift()
        return (values - background) / gain, weights, NativeOperator(flat, self.grid)

    def drift(self) -> tuple[Tensor, Tensor]:
        columns = self.table[:, [INDEX["gain"], INDEX["background"]]]
        gain, background = self.image.new_tensor(columns).T[..., None, None]
        return (1 + gain).clamp(min=0.1), background

    def linearise(self) -> Linearisation:
        values, weights, operator = self.sinograms()
        predicted, planes = self.parameters.linearise(operator, self.image, self.level, self.table)
        residual = values - predicted
        misfit = weighted_rms(residual, weights)
        if not math.isfinite(misfit):
            raise DivergenceError(
                "The direct fit diverged. Check the angles and the kind of signal, or estimate "
                "fewer unknowns."
            )
        if not self.hold_noise:
            self.noise = max(self.white_noise, min(misfit, self.noise * 1.5))
        # Huber's weights: zingers and edges sharper than a pixel must not steer the geometry.
        weights = weights / (residual.abs() / (_OUTLIER * self.noise)).clamp(min=1)
        curvature = pixel_curvature(operator)
        prior = ImagePrior(
            self.image,
            self.dual,
            strength=_STRENGTH
            * self.relief
            * self.settings.smoothing
            * self.noise
            * math.sqrt(curvature),
            softness=_SOFTNESS * self.noise / math.sqrt(curvature),
            edge=_EDGE * self.noise / math.sqrt(curvature),
            floor=_FLOOR * curvature * self.settings.nonnegative,
        )
        precision = (self.noise**2 * self.excess / self.widths**2)[:, self.parameters.columns]
        precision[:, self.parameters.per_view :] /= len(precision)
        precision_tensor, elimination = self._double(precision), None
        if planes:
            stacked = torch.stack(list(planes.values()), dim=1).flatten(2)
            constraints = self._double(self._constraints())
            elimination = Elimination(
                stacked, weights, self.parameters.per_view, precision_tensor, constraints
            )
        system = NewtonSystem(
            operator, weights, prior, elimination, normal_symbol(operator, weights)
        )
        return Linearisation(system, residual, planes, precision_tensor)

    def step(self, iterations: int) -> float:
        """One Gauss–Newton step. Returns the RMS residual before it."""
        model = self.linearise()
        system, columns = model.system, self.parameters.columns
        weighted, move = (system.weights * model.residual)[None], None
        if system.elimination:
            current = self.table[:, columns]
            pull = model.precision * self._double(current)
            drifted = np.einsum(
                "vp,vpc->c", current[:, : self.parameters.per_view], self._constraints()
            )
            right = system.elimination.correlate(weighted) - pull
            move = system.elimination.solve(right, -self._double(drifted))
            self.variances = self.spread(system.elimination.variances())
            self.measure_excess(model)
        change, move = system.solve(weighted, -system.prior.slope, move, iterations)
        change = change[0]
        self.dual = system.prior.dual_after(change) * _DUAL_SHARE
        if move is not None and self.variances is not None:
            reach, moves = self._reach(), np.zeros_like(self.table)
            moves[:, columns] = move[0].cpu().numpy()
            self._advance(Step(change, np.clip(moves, -reach, reach)), self.variances)
        else:
            self.image = self.image + change
        return weighted_rms(model.residual, system.weights)

    def _advance(self, proposed: Step, variances: Table) -> None:
        """Take the accelerated step, unless it fits the data worse than the proposed one."""

        def after(step: Step) -> Solver:
            return replace(self, image=self.image + step.image, table=self.table + step.table)

        taken = accelerated(proposed, self.history, variances)
        if taken is not proposed and after(taken).misfit() > 1.01 * after(proposed).misfit():
            taken = proposed
        self.image, self.table = self.image + taken.image, self.table + taken.table
        self.history = History(proposed, taken)

    def spread(self, variances: Tensor) -> Table:
        """Variances for unit noise, (view, free plane), as a table of real ones."""
        table = np.zeros_like(self.table)
        table[:, self.parameters.columns] = variances.cpu().numpy()
        return table * self.noise**2 * self.excess

    def measure_excess(self, model: Linearisation | None = None) -> None:
        model = model or self.linearise()
        elimination, residual = model.system.elimination, model.residual
        assert elimination is not None
        # What the next step will remove is no error of the model.
        move = elimination.solve(elimination.correlate((model.system.weights * residual)[None]))
        residual = residual - elimination.effect(move).view_as(residual)
        order = np.argsort(self.parameters.nominal.angles_deg, kind="stable")
        weights, residual = model.system.weights[order], residual[order]
        self.excess = self.excess.copy()
        for name, plane in model.planes.items():
            if name not in DRIFT:
                excess = excess_variance(
                    plane[order], weights, residual, self.noise, self.grid.size
                )
                self.excess[INDEX[name]] = excess

    def settle_image(self, steps: int, iterations: int) -> None:
        """Improve the image alone."""
        parameters = self.parameters
        self.parameters = replace(parameters, free=())
        for _ in range(steps):
            self.step(iterations)
        self.parameters = parameters

    def misfit(self) -> float:
        values, weights, operator = self.sinograms()
        return weighted_rms(values - operator(self.image), weights)

    def _constraints(self) -> np.ndarray:
        return self.parameters.constraints(self.level.used_views(), self.widths)

    def _reach(self) -> np.ndarray:
        reach = np.full(self.table.shape[1], _LONGEST_STEP_PX * self.level.factor)
        reach[[INDEX["angle"], INDEX["tilt"]]] = np.rad2deg(_LONGEST_STEP_PX / (self.grid.size / 2))
        reach[[INDEX[name] for name in DRIFT]] = 0.2, np.inf
        return reach

    def _double(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.image.device)
