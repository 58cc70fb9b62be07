"""Running a CalibrationModule under a Trainer that prints and writes nothing."""

from typing import Any

import torch
from pytorch_lightning import Callback
from torch import Tensor

from tomocal.calibration.consistency.module import CalibrationModule
from tomocal.calibration.method import Observer, Progress
from tomocal.quiet_trainer import fit_quietly


def run(module: CalibrationModule, observer: Observer | None) -> None:
    """Fit `module` on the device that it is on."""
    fit_quietly(module, module.measured.device, [_Report(module, observer)] if observer else [])


class _Report(Callback):
    def __init__(self, module: CalibrationModule, observer: Observer) -> None:
        self.module, self.observer = module, observer

    def on_train_start(self, *_: Any) -> None:
        with torch.no_grad():
            losses = self.module.losses()
        self._report({name: float(value) for name, value in losses.items()})

    def on_train_batch_start(self, *_: Any) -> None:
        # Callbacks end a batch before the module does, so each step is reported at the next.
        if self.module.steps:
            self._report(self.module.latest_losses)

    def on_train_end(self, *_: Any) -> None:
        self._report(self.module.latest_losses)

    def _report(self, losses: dict[str, float]) -> None:
        module = self.module
        steps, max_steps = module.steps, module.settings.max_steps
        self.observer(Progress(steps, max_steps, module.geometry, losses, self._image))

    def _image(self) -> Tensor:
        with torch.no_grad():
            return self.module.forward()
