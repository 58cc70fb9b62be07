"""A training run that can be killed and started again."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.environments import SLURMEnvironment

from tomocal.datasets.modules import ImageDataModule
from tomocal.errors import InputError
from tomocal.reconstructors.storage import save_unet
from tomocal.signals import DeferSignals
from tomocal.training.checkpoints import AtomicCheckpoints, WithinEpochs
from tomocal.training.module import UnetModule

WEIGHTS_NAME = "unet.safetensors"
CHECKPOINT_NAME = "last.ckpt"


def fit_unet(
    module: UnetModule,
    data: ImageDataModule,
    out: Path,
    *,
    credit: str,
    callbacks: tuple[Callback, ...] = (),
    **trainer_options: Any,
) -> Trainer:
    """Train, resuming from the checkpoint in `out` if there is one, and write the weights there.

    The weights appear only when training has finished, so that a half-trained Unet is never
    picked for a calibration.
    """
    checkpoint = out / CHECKPOINT_NAME
    saver = ModelCheckpoint(
        out, checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True
    )
    signals = DeferSignals()
    within_epochs = WithinEpochs(checkpoint, data.batch_size, signals)
    try:
        trainer = Trainer(
            max_epochs=module.recipe.epochs,
            callbacks=[saver, signals, within_epochs, *callbacks],
            plugins=[AtomicCheckpoints()],
            default_root_dir=out,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            **trainer_options,
        )
    except Exception as error:  # Lightning raises several kinds for a wrong option.
        raise InputError(f"A trainer setting is wrong: {error}") from error
    _check_tasks(trainer)
    data.start = within_epochs.start(module.seed, trainer)
    resume = checkpoint if checkpoint.exists() else None
    with _leaving_no_process_group(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*your dataloader is not resumable")
        trainer.fit(module, data, ckpt_path=resume, weights_only=True)
    if trainer.is_global_zero:
        save_unet(out / WEIGHTS_NAME, module.unet, module.scope, credit)
    return trainer


def _check_tasks(trainer: Trainer) -> None:
    """Under SLURM, Lightning starts no processes, yet shares the data out among all devices."""
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    devices, nodes = trainer.num_devices, trainer.num_nodes
    if isinstance(cluster, SLURMEnvironment) and cluster.world_size() != devices * nodes:
        raise InputError(
            f"Training on {devices * nodes} device(s) needs one SLURM task for each, and this job "
            f"has {cluster.world_size()}. Submit it with `sbatch --nodes={nodes} "
            f"--ntasks-per-node={devices}` and start tomocal with `srun`. In a sweep, add "
            f"hydra.launcher.nodes={nodes} hydra.launcher.tasks_per_node={devices}."
        )


@contextmanager
def _leaving_no_process_group() -> Iterator[None]:
    """What DDP leaves behind would make a sweep's next job wait for processes that have ended."""
    names = ("LOCAL_RANK", "NODE_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
    unset = [name for name in names if name not in os.environ]
    try:
        yield
    finally:
        if "LOCAL_RANK" in unset and "LOCAL_RANK" in os.environ:
            if torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
            for name in unset:
                os.environ.pop(name, None)
