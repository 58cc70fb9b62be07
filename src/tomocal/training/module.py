"""The Unet as a LightningModule."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from tomocal.datasets.scanning import scan_finely
from tomocal.datasets.simulation import Noise, add_noise, count_photons
from tomocal.datasets.transforms import mask_to_disc, resize
from tomocal.errors import DivergenceError, InputError
from tomocal.operators import OdlOperator, Operator
from tomocal.reconstructors.data_steps import DataSteps
from tomocal.reconstructors.own_network import Network
from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.storage import MOST_DATA_STEPS
from tomocal.reconstructors.unet import rms
from tomocal.training.recipe import Recipe, snr_range

CHECKPOINT_VERSION = 1
_TRAINING, _VALIDATION = range(2)
_NEAR_DIAGONAL = 1.3


class UnetModule(LightningModule):
    """Teaches `unet` to map FBP(A x + noise) to x; a batch is a tensor of images x.

    Scans are simulated afresh at every step, at an SNR drawn from `measurement_snr`, or with the
    Poisson noise of `photons`. With `angle_snr` their angles are wrong. The network is trained
    between its `data_steps`.
    """

    def __init__(
        self,
        unet: Network,
        operator: Operator,
        recipe: Recipe,
        measurement_snr: float | Sequence[float] = (30.0, 50.0),
        seed: int = 0,
        *,
        photons: float | None = None,
        angle_snr: float | Sequence[float] | None = None,
        data_steps: int = 0,
    ) -> None:
        super().__init__()
        if type(data_steps) is not int or not 0 <= data_steps <= MOST_DATA_STEPS:
            raise InputError(f"unet.data_steps must be 0 to {MOST_DATA_STEPS}, not {data_steps!r}.")
        self.unet = unet
        self.operator = operator
        self.recipe = recipe
        self.data_steps = data_steps
        self.scope = replace(
            Scope.of(operator, *snr_range(measurement_snr)),
            photons=Noise(photons=photons).photons,
            perturbed=angle_snr is not None,
        )
        self._angle_snrs = None if angle_snr is None else snr_range(angle_snr, "noise.angle_snr")
        self.seed = seed
        self._skipped = 0
        # A measured scan's grid is as wide as its detector, which so misses the corners.
        detector = operator.geometry.columns * operator.geometry.pixel_size_at_axis
        self._sees_corners = detector > _NEAR_DIAGONAL * operator.grid.width
        self._steps = self._slab_steps = DataSteps(operator, data_steps)
        if data_steps and self.scope.perturbed:
            raise InputError("unet.data_steps would copy wrong angles' errors into the image.")
        if data_steps and recipe.slab is not None and unet.dimensions == 3:
            if operator.geometry.crosses_slices:
                raise InputError("With unet.data_steps, this beam needs recipe.slab=null.")
            rows = min(recipe.slab, operator.image_shape[0])
            slab = operator.with_geometry(replace(operator.geometry, rows=rows))
            self._slab_steps = DataSteps(slab, data_steps)

    def training_step(self, images: Tensor, batch_index: int) -> Tensor:
        rng = np.random.default_rng([self.seed, _TRAINING, self.global_rank, self.global_step])
        images = torch.stack([self._maybe_mask(image, rng) for image in images])
        if rng.random() >= self.recipe.fine_fraction:
            images = resize(images, self.operator.image_shape)
        inputs, truth = self._simulate(images, rng)
        scale = rms(inputs)
        if self.recipe.slab is not None and self.unet.dimensions == 3:
            inputs, truth = _random_slabs(inputs, truth, self.recipe.slab, rng)
        self._set_norm_mode()
        outputs = self._slab_steps.around(partial(self.unet, scale=scale), inputs)
        errors = (outputs - truth).flatten(1).square().mean(1)
        if self.recipe.loss == "snr":
            # The floor keeps a blank image or slab from dominating the logarithm.
            errors = 10 * torch.log10(errors / scale.flatten().square().clamp_min(1e-20) + 1e-4)
        loss = errors.mean()
        if not loss.isfinite():
            raise DivergenceError(
                f"The training loss became {loss.item()} at step {self.global_step}. "
                "Lower recipe.learning_rate."
            )
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, images: Tensor, batch_index: int) -> dict[str, Tensor]:
        rng = np.random.default_rng([self.seed, _VALIDATION, self.global_rank, batch_index])
        inputs, truth = self._simulate(resize(images, self.operator.image_shape), rng)
        outputs = self._steps.around(partial(self.unet, scale=rms(inputs)), inputs)
        for name, estimate in (("snr_db", outputs), ("snr_fbp_db", inputs)):
            snr = 20 * torch.log10(rms(truth) / rms(estimate - truth)).mean()
            self.log(
                f"validation/{name}", snr, prog_bar=True, batch_size=len(images), sync_dist=True
            )
        return {"truth": truth, "FBP": inputs, "Unet": outputs}

    def configure_optimizers(self) -> Any:
        # Under mixed precision, Lightning cannot clip the gradients of the fused one.
        fused = not self.trainer.gradient_clip_val
        optimiser = torch.optim.Adam(self.parameters(), self.recipe.learning_rate, fused=fused)
        total = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: self.recipe.rate_factor(step + self._skipped, total)
        )
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def on_train_batch_start(self, images: Tensor, batch_index: int) -> None:
        """Other devices mean other steps in an epoch, so the schedule takes its place from that."""
        trainer, group = self.trainer, self.trainer.accumulate_grad_batches
        steps = math.ceil(trainer.num_training_batches / group)
        step = self.current_epoch * steps + batch_index // group
        self._skipped = step - self.global_step
        factor = self.recipe.rate_factor(step, int(trainer.estimated_stepping_batches))
        for options in trainer.optimizers[0].param_groups:
            options["lr"] = self.recipe.learning_rate * factor

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("format_version", 0)) > CHECKPOINT_VERSION:
            raise InputError(
                f"The checkpoint has format {version}, and this version reads up to "
                f"{CHECKPOINT_VERSION}. Upgrade tomocal."
            )

    def _maybe_mask(self, image: Tensor, rng: np.random.Generator) -> Tensor:
        return mask_to_disc(image) if rng.random() < self.recipe.disc_fraction else image

    def _simulate(self, images: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """(FBP of a noisy scan, truth), with the scan made at the images' own resolution."""
        images = images if self._sees_corners else mask_to_disc(images)
        snrs = rng.uniform(self.scope.lowest_snr, self.scope.highest_snr, len(images))
        true, assumed = self._scanners(rng)
        truth, photons = resize(images, self.operator.image_shape), self.scope.photons
        with torch.no_grad(), torch.autocast(images.device.type, enabled=False):
            is_fine = images.shape[-1] != truth.shape[-1]
            backend = "odl" if isinstance(true, OdlOperator) else "native"
            scans = scan_finely(true, images, true.geometry, backend) if is_fine else true(truth)
            noisy = [
                count_photons(scan, photons, rng) if photons else add_noise(scan, snr, rng)
                for scan, snr in zip(scans, snrs, strict=True)
            ]
            return assumed.fbp(torch.stack(noisy)), truth

    def _scanners(self, rng: np.random.Generator) -> tuple[Operator, Operator]:
        """The true one and FBP's, which often knows part of the error, as in a fit."""
        if self._angle_snrs is None:
            return self.operator, self.operator
        nominal = self.operator.geometry
        noise = Noise(angle_snr=rng.uniform(*self._angle_snrs))
        true = noise.miscalibrate(nominal, int(rng.integers(2**31)))
        known = max(0.0, rng.uniform(-1, 1)) * (true.angles_deg - nominal.angles_deg)
        assumed = replace(nominal, angles_deg=nominal.angles_deg + known)
        return self.operator.with_geometry(true), self.operator.with_geometry(assumed)

    def _set_norm_mode(self) -> None:
        """Ending on fixed statistics closes the gap that small batches leave to inference."""
        done = (self.global_step + self._skipped) / self.trainer.estimated_stepping_batches
        for layer in self.unet.modules():
            if isinstance(layer, nn.BatchNorm2d | nn.BatchNorm3d):
                layer.train(done < 1 - self.recipe.frozen_norm_fraction)


def _random_slabs(
    inputs: Tensor, truth: Tensor, slices: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    depth = truth.shape[1]
    slices = min(slices, depth)
    starts = rng.integers(depth - slices + 1, size=len(truth))
    pairs = zip(torch.stack([inputs, truth], dim=1), starts, strict=True)
    slabs = torch.stack([pair[:, start : start + slices] for pair, start in pairs])
    return slabs[:, 0], slabs[:, 1]
