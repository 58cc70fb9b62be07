"""The paper's joint objective, as one LightningModule for each scan."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from tomocal.calibration.consistency.coordinates import Coordinates, FreeNodes
from tomocal.calibration.consistency.diagnosis import for_consistency
from tomocal.calibration.consistency.inputs import SUPPORTED, checked_start, nonzero_scans
from tomocal.calibration.consistency.layout import Layout
from tomocal.calibration.consistency.lbfgs import GuardedLbfgs
from tomocal.calibration.consistency.scaling import scaled_groups
from tomocal.calibration.consistency.search import angle_jumps
from tomocal.calibration.consistency.settings import FitSettings
from tomocal.errors import DivergenceError, InputError
from tomocal.geometry import ScanGeometry
from tomocal.model.registry import check_unknowns
from tomocal.operators.transfers import floats
from tomocal.quiet_trainer import fit_quietly
from tomocal.representations.base import Axis, RepresentationFactory, Samples
from tomocal.representations.separable import Separable

_CHECKPOINT_VERSION = 1
_RUNAWAY_FACTOR = 1e3
_SEARCH_INTERVAL = 6


class _Frozen(NamedTuple):
    answer: Any
    consistency: Any


class CalibrationModule(LightningModule):
    """min over ν, φ of mean (y − R_φ(ν))² + λ·mean (R_φ(μ) − A G(R_φ(μ)))², with max |y| = 1.

    Its weights are the coordinates ν and the representation's parameters φ. The assumed
    coordinates μ, the operator A and the frozen G are those of `reconstructor`. It brings its own
    data: `module.fit()` or `Trainer(max_epochs=1).fit(module)` runs the fit, and `module()` is
    then G(R_φ(μ)). The projections may be complex; R then sees each scan's two parts as two scans.

    For other measurements than a tomograph's, `nominal` is an `Axis` for each coordinate, whose
    nodes are μ, and `reconstructor` is any module with a callable `operator`. `coordinates` is
    then a module that returns ν; by default the nodes of the axes that move are free. `weights`
    multiply each measurement's squared errors. For `mirrored`, see `Samples`.
    """

    measured: Tensor
    emphasis: Tensor

    def __init__(
        self,
        projections: Tensor,
        nominal: ScanGeometry | Sequence[Axis],
        reconstructor: nn.Module,
        representation: RepresentationFactory,
        settings: FitSettings,
        *,
        estimate: Collection[str] = ("angles",),
        start: ScanGeometry | None = None,
        coordinates: nn.Module | None = None,
        weights: Tensor | None = None,
        mirrored: bool = False,
    ) -> None:
        super().__init__()
        self.settings = settings
        self._unknowns = check_unknowns(estimate, SUPPORTED)
        scans = nonzero_scans(projections, nominal)
        self._batched, self._is_complex = scans.ndim == projections.ndim, scans.is_complex()
        self._scale = float(scans.abs().max())
        self.register_buffer("measured", self._as_real(scans), persistent=False)
        self.register_buffer("emphasis", _emphasis(weights, self.measured), persistent=False)
        # In a tuple G is no submodule, so Lightning neither moves, trains nor saves it.
        self._frozen = _Frozen(reconstructor, reconstructor)
        self._layout: Layout | None = None
        if isinstance(nominal, ScanGeometry):
            assumed = self._frozen.answer.operator.geometry
            self._layout = Layout(nominal, settings.wrap_around)
            self._layout.check_reach(assumed)
            self._frozen = _Frozen(reconstructor, for_consistency(self._frozen.answer))
            start = checked_start(start, nominal)
            samples = self._layout.samples(self.measured, start, self._unknowns)
            self._assumed = self._layout.tensors(assumed, "G", scans.device)
        elif start is not None:
            raise InputError("On axes of your own, `coordinates` sets the start.")
        else:
            like = self.measured.double()
            axes = (replace(axis, nodes=axis.nodes.detach().to(like)) for axis in nominal)
            samples = Samples(self.measured, tuple(axes), mirrored)
            self._assumed = samples.nodes
        self._first_samples = samples
        if coordinates is None and self._layout:
            coordinates = Coordinates(samples, settings.detector_degree)
        self.coordinates = FreeNodes(samples) if coordinates is None else coordinates
        self.representation = representation(samples)
        if not isinstance(self.representation, nn.Module):
            kind = type(self.representation).__name__
            raise InputError(f"A representation must be a torch.nn.Module, and {kind} is not.")
        self.to(scans.device)
        self.steps = 0
        head_start = min(settings.detector_head_start, settings.max_steps * 2 // 3)
        self._waiting_steps = head_start if "detector" in self._unknowns else 0
        self.latest_losses: dict[str, float] = {}
        self._evaluated: dict[str, float] = {}
        self._loss_limit = math.inf

    @property
    def geometry(self) -> ScanGeometry:
        """The nominal geometry with the coordinates learnt so far."""
        if self._layout is None:
            raise InputError("These measurements have no ScanGeometry. Call module.coordinates().")
        angles, *_, columns = self.coordinates()
        return self._layout.geometry(angles, columns)

    def fit(self) -> "CalibrationModule":
        """Run the fit on this module's device, printing and writing nothing."""
        fit_quietly(self, self.measured.device)
        return self

    def forward(self) -> Tensor:
        """G(R_φ(μ)) in the data's unit, with a leading axis if the projections had one."""
        resampled = self.representation(self._assumed_coordinates())
        images = _apply_frozen(self._frozen.answer, self._as_given(resampled))
        return images if self._batched else images[0]

    def losses(self) -> dict[str, Tensor]:
        """`fitting`, `consistency` and their weighted sum, `loss`.

        On axes of your own, a λ of 0 spares G, and there is no `consistency`.
        """
        fitted, weight = self.representation(self.coordinates()), self.settings.consistency_weight
        if fitted.shape != self.measured.shape:
            raise InputError(
                f"The representation returned shape {tuple(fitted.shape)}, where "
                f"{tuple(self.measured.shape)} was due: the scans, then one length for each axis."
            )
        fitting = self._misfit(fitted, self.measured)
        if not (weight or self._layout):
            return {"loss": fitting, "fitting": fitting}
        resampled = self.representation(self._assumed_coordinates())
        images = _apply_frozen(self._frozen.consistency, self._as_given(resampled))
        reprojected = self._as_real(self._frozen.consistency.operator(images))
        consistency = self._misfit(resampled, reprojected)
        loss = fitting + weight * consistency
        return {"loss": loss, "fitting": fitting, "consistency": consistency}

    def train_dataloader(self) -> range:
        return range(self.settings.max_steps)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        losses = self.losses()
        self._evaluated = dict(zip(losses, floats(*losses.values()), strict=True))
        return losses["loss"]

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        loss.backward(inputs=[weight for weight in self.parameters() if weight.requires_grad])
        if self.steps < self._waiting_steps and self._angle_changes is not None:
            self._angle_changes.grad = None

    def on_train_batch_end(self, outputs: Any, batch: int, batch_idx: int) -> None:
        self.steps += 1
        optimiser, loss = self.trainer.optimizers[0], self._evaluated["loss"]
        previous = self.latest_losses.get("loss", math.inf)
        if self.steps == 1:
            self._loss_limit = _RUNAWAY_FACTOR * max(loss, 1e-3)
        taken_back = isinstance(optimiser, GuardedLbfgs) and optimiser.loss < loss
        if not math.isfinite(loss) or (loss > self._loss_limit and not taken_back):
            raise DivergenceError(
                f"The fit diverged: its loss was {loss:.3g} at step {self.steps}. Lower the "
                "learning rates or consistency_weight, and check that the reconstructor suits "
                "this scan."
            )
        if not taken_back:
            self.latest_losses = self._evaluated
        if self.logger is not None:
            self.log_dict(self.latest_losses, batch_size=1)
        settled = self.steps >= self._waiting_steps + self.settings.min_steps
        converged = settled and abs(loss - previous) < self.settings.tolerance
        if converged or self.steps >= self.settings.max_steps:
            self.trainer.should_stop = True
            self._refit()
        elif isinstance(optimiser, GuardedLbfgs):
            free_steps = self.steps - self._waiting_steps
            if free_steps == 0:
                optimiser.resume_here()
            elif free_steps > 0 and free_steps % _SEARCH_INTERVAL == 0:
                self._free_stuck_views(optimiser)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings, coordinates = self.settings, self.coordinates
        if settings.optimiser == "lbfgs":
            samples = self._samples()
            assumed, weight = self._assumed_coordinates(), settings.consistency_weight
            return GuardedLbfgs(
                scaled_groups(
                    self.representation, coordinates, samples, assumed, weight, self.emphasis
                )
            )
        groups = [{"params": list(self.representation.parameters()), "lr": settings.learning_rate}]
        for name, changes in coordinates.named_parameters():
            rate = settings.angle_learning_rate_deg
            if name == "detector_changes_px":
                rate = settings.detector_learning_rate_px
            groups.append({"params": [changes], "lr": rate})
        return torch.optim.Adam(groups)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = _CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("format_version", 0) > _CHECKPOINT_VERSION:
            raise InputError("This checkpoint was written by a newer tomocal; upgrade to load it.")

    def _refit(self) -> None:
        if self.settings.refit and isinstance(self.representation, Separable):
            changes = self._angle_changes
            if self.settings.pin_rotation and changes is not None:
                changes.data -= changes.data.mean()
            self.representation.refit(self.measured, self.coordinates(), final=True)

    def _free_stuck_views(self, optimiser: GuardedLbfgs) -> None:
        if (changes := self._angle_changes) is not None:
            jumps = angle_jumps(self.representation, self._samples(), self.coordinates())
            if jumps.any():
                changes.data += jumps
                optimiser.resume_here()

    def _samples(self) -> Samples:
        first, device = self._first_samples, self.measured.device
        axes = tuple(replace(axis, nodes=axis.nodes.to(device)) for axis in first.axes)
        return replace(first, values=self.measured, axes=axes)

    @property
    def _angle_changes(self) -> Tensor | None:
        own = self.coordinates
        return own.angle_changes_deg if isinstance(own, Coordinates) else None

    def _misfit(self, values: Tensor, others: Tensor) -> Tensor:
        return nn.functional.mse_loss(self.emphasis * values, self.emphasis * others)

    def _as_real(self, scans: Tensor) -> Tensor:
        parts = torch.cat([scans.real, scans.imag]) if self._is_complex else scans
        return (parts / self._scale).float()

    def _as_given(self, values: Tensor) -> Tensor:
        return self._scale * (torch.complex(*values.chunk(2)) if self._is_complex else values)

    def _assumed_coordinates(self) -> list[Tensor]:
        return [nodes.to(self.measured.device) for nodes in self._assumed]


def _emphasis(weights: Tensor | None, measured: Tensor) -> Tensor:
    if weights is None:
        return measured.new_ones(())
    try:
        roots = weights.detach().to(measured).expand(measured.shape[1:]).sqrt()
    except RuntimeError as error:
        raise InputError(f"The weights do not fit one scan's shape: {error}") from error
    if not (roots.isfinite().all() and roots.any()):
        raise InputError("The weights must be finite, none negative, and not all zero.")
    return roots / roots.square().mean().sqrt()


def _apply_frozen(reconstructor: nn.Module, projections: Tensor) -> Tensor:
    """G(y) in evaluation mode, so that batch norm stays frozen; G is then left as it was."""
    training = [part for part in reconstructor.modules() if part.training]
    for part in training:
        part.training = False
    try:
        images: Tensor = reconstructor(projections)
    finally:
        for part in training:
            part.training = True
    return images
