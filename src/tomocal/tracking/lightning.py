"""A Lightning Trainer's way into a Tracker."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger

from tomocal.tracking.tracker import Tracker


class TrackerLogger(Logger):
    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    @property
    def name(self) -> str:
        return "wandb"

    @property
    def version(self) -> int:
        return 0

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.tracker.log({**metrics, "train/step": step})

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run already has the whole configuration."""


class ValidationImages(Callback):
    """Logs the first validation image, from the named batches that the step returns."""

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_index: int,
        dataloader_index: int = 0,
    ) -> None:
        if batch_index == 0 and self.tracker.enabled:
            images = {name: values[0].float().cpu().numpy() for name, values in outputs.items()}
            self.tracker.log_images("images", images)
