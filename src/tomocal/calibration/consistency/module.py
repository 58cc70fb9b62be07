"""The paper's joint objective, as one LightningModule for each scan."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from tomocal.calibration.consistency.coordinates import Coordinates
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
from tomocal.reconstructors.base import Reconstructor
from tomocal.representations.base import RepresentationFactory, Samples
from tomocal.representations.separable import Separable

_CHECKPOINT_VERSION = 1
_RUNAWAY_FACTOR = 1e3
_SEARCH_INTERVAL = 6


class _Frozen(NamedTuple):
    answer: Reconstructor
    consistency: Reconstructor


class CalibrationModule(LightningModule):
    """min over ν, φ of mean (y − R_φ(ν))² + λ·mean (R_φ(μ) − A G(R_φ(μ)))², with max |y| = 1.

    Its weights are the coordinates ν and the representation's parameters φ. The assumed
    coordinates μ, the operator A and the frozen G are those of `reconstructor`. It brings its own
    data: `Trainer(max_epochs=1).fit(module)` runs the fit, and `module()` is then G(R_φ(μ)).
    """

    measured: Tensor

    def __init__(
        self,
        projections: Tensor,
        nominal: ScanGeometry,
        reconstructor: Reconstructor,
        representation: RepresentationFactory,
        settings: FitSettings,
        *,
        estimate: Collection[str] = ("angles",),
        start: ScanGeometry | None = None,
    ) -> None:
        super().__init__()
        self.settings = settings
        self._unknowns = check_unknowns(estimate, SUPPORTED)
        scans = nonzero_scans(projections, nominal)
        self._batched = scans.ndim == projections.ndim
        self._start = checked_start(start, nominal)
        self._layout = Layout(nominal, settings.wrap_around)
        self._layout.check_reach(reconstructor.operator.geometry)
        # In a tuple G is no submodule, so Lightning neither moves, trains nor saves it.
        self._frozen = _Frozen(reconstructor, for_consistency(reconstructor))
        self._scale = float(scans.abs().max())
        self.register_buffer("measured", (scans / self._scale).float(), persistent=False)

        samples = self._samples()
        self.coordinates = Coordinates(samples, settings.detector_degree)
        self.representation = representation(samples)
        if not isinstance(self.representation, nn.Module):
            kind = type(self.representation).__name__
            raise InputError(f"A representation must be a torch.nn.Module, and {kind} is not.")
        self._assumed = self._layout.tensors(reconstructor.operator.geometry, "G", scans.device)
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
        angles, *_, columns = self.coordinates()
        return self._layout.geometry(angles, columns)

    def forward(self) -> Tensor:
        """G(R_φ(μ)) in the data's unit, with a leading axis if the projections had one."""
        resampled = self.representation(self._assumed_coordinates())
        images = _apply_frozen(self._frozen.answer, resampled * self._scale)
        return images if self._batched else images[0]

    def losses(self) -> dict[str, Tensor]:
        """`fitting`, `consistency` and their weighted sum, `loss`."""
        fitted = self.representation(self.coordinates())
        if fitted.shape != self.measured.shape:
            raise InputError(
                f"The representation returned shape {tuple(fitted.shape)}, where "
                f"{tuple(self.measured.shape)} was due: the scans, then one length for each axis."
            )
        fitting = nn.functional.mse_loss(fitted, self.measured)
        resampled = self.representation(self._assumed_coordinates())
        images = _apply_frozen(self._frozen.consistency, resampled * self._scale)
        reprojected = self._frozen.consistency.operator(images) / self._scale
        consistency = nn.functional.mse_loss(resampled, reprojected)
        loss = fitting + self.settings.consistency_weight * consistency
        return {"loss": loss, "fitting": fitting, "consistency": consistency}

    def train_dataloader(self) -> range:
        return range(self.settings.max_steps)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        losses = self.losses()
        self._evaluated = {name: value.item() for name, value in losses.items()}
        return losses["loss"]

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        loss.backward(inputs=[weight for weight in self.parameters() if weight.requires_grad])
        if self.steps < self._waiting_steps and self.coordinates.angle_changes_deg is not None:
            self.coordinates.angle_changes_deg.grad = None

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
                scaled_groups(self.representation, coordinates, samples, assumed, weight)
            )
        groups = [{"params": list(self.representation.parameters()), "lr": settings.learning_rate}]
        for changes, rate in (
            (coordinates.angle_changes_deg, settings.angle_learning_rate_deg),
            (coordinates.detector_changes_px, settings.detector_learning_rate_px),
        ):
            if changes is not None:
                groups.append({"params": [changes], "lr": rate})
        return torch.optim.Adam(groups)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = _CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("format_version", 0) > _CHECKPOINT_VERSION:
            raise InputError("This checkpoint was written by a newer tomocal; upgrade to load it.")

    def _refit(self) -> None:
        if self.settings.refit and isinstance(self.representation, Separable):
            changes = self.coordinates.angle_changes_deg
            if self.settings.pin_rotation and changes is not None:
                changes.data -= changes.data.mean()
            self.representation.refit(self.measured, self.coordinates(), final=True)

    def _free_stuck_views(self, optimiser: GuardedLbfgs) -> None:
        if (changes := self.coordinates.angle_changes_deg) is not None:
            jumps = angle_jumps(self.representation, self._samples(), self.coordinates())
            if jumps.any():
                changes.data += jumps
                optimiser.resume_here()

    def _samples(self) -> Samples:
        return self._layout.samples(self.measured, self._start, self._unknowns)

    def _assumed_coordinates(self) -> list[Tensor]:
        return [nodes.to(self.measured.device) for nodes in self._assumed]


def _apply_frozen(reconstructor: Reconstructor, projections: Tensor) -> Tensor:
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
