"""A Lightning Trainer for one scan's fit, which prints and writes nothing."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import SingleDeviceStrategy

from tomocal.signals import LeaveSigterm


def fit_quietly(
    module: LightningModule, device: torch.device, callbacks: Sequence[Callback] = ()
) -> None:
    """One epoch, after which `module` stays on `device`."""
    with _quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            strategy=_StayOnDevice(device),
            # Each scan is a fit of its own, also inside a cluster's job.
            plugins=[LightningEnvironment()],
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[LeaveSigterm(), *callbacks],
        )
        try:
            with torch.inference_mode(False), torch.enable_grad():
                trainer.fit(module)
        except SystemExit as stop:
            # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


class _StayOnDevice(SingleDeviceStrategy):
    def teardown(self) -> None:
        """Lightning would move the module to the CPU, away from its reconstructor."""


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    names = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch.utilities.rank_zero")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
