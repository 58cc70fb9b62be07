"""Checkpoints between any two steps of training, and where a run resumes from them."""

import io
import pickle
import time
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from tomocal.datasets.order import Start
from tomocal.errors import InputError
from tomocal.runs import write_atomically
from tomocal.signals import DeferSignals

_SECONDS_BETWEEN = 600.0
_IMAGES_DONE = "images_of_epoch"


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer moves the file in from the temporary folder, which may be a copy."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(Path(path), buffer.getvalue())


class WithinEpochs(Callback):
    """Saves when a signal waits, every ten minutes, and before an epoch's last step.

    Lightning would skip the validation after a checkpoint of the last step itself.
    """

    def __init__(self, path: Path, batch_size: int, signals: DeferSignals) -> None:
        self._path, self._batch_size, self._signals = path, batch_size, signals
        self._resumed_batches: int | None = None
        self._images: int | None = None
        self._saved_at = time.monotonic()

    def start(self, seed: int, trainer: Trainer) -> Start:
        """Where the saved run goes on with this trainer's devices."""
        if not self._path.exists():
            return Start(seed)
        checkpoint = _read(self._path)
        if _IMAGES_DONE not in checkpoint:
            return Start(seed, checkpoint["epoch"] + 1)
        batches = checkpoint[_IMAGES_DONE] // self._images_at_once(trainer)
        self._resumed_batches = batches - batches % trainer.accumulate_grad_batches
        return Start(seed, checkpoint["epoch"], self._resumed_batches)

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Lightning counts batches, which hold more or fewer images on other devices."""
        if self._resumed_batches is not None:
            counts = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]["current"]
            change = self._resumed_batches - counts["ready"]
            counts |= {name: count + change for name, count in counts.items()}

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._images is not None:
            checkpoint[_IMAGES_DONE] = self._images

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_index: int
    ) -> None:
        done, group = batch_index + 1, trainer.accumulate_grad_batches
        left = trainer.num_training_batches - done
        if done % group or not left:
            return
        is_due = left <= group or time.monotonic() > self._saved_at + _SECONDS_BETWEEN
        if trainer.strategy.reduce_boolean_decision(is_due or self._signals.waiting, all=False):
            self._images = done * self._images_at_once(trainer)
            trainer.save_checkpoint(self._path)
            self._images, self._saved_at = None, time.monotonic()
            self._signals.deliver(trainer)

    def on_validation_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._signals.deliver(trainer)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._signals.deliver(trainer)

    def _images_at_once(self, trainer: Trainer) -> int:
        return self._batch_size * trainer.num_devices * trainer.num_nodes


def _read(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        int(checkpoint["epoch"])
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, TypeError) as e:
        raise InputError(
            f"{path} is damaged or not a tomocal checkpoint. Delete it to train afresh."
        ) from e
    return checkpoint
