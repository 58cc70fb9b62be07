"""A training run that can be killed and started again."""

import warnings
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint

from tomocal.datasets.modules import ImageDataModule
from tomocal.errors import InputError
from tomocal.reconstructors.storage import save_unet
from tomocal.signals import DeferSignals
from tomocal.training.checkpoints import AtomicCheckpoints, WithinEpochs
from tomocal.training.module import UnetModule
from tomocal.training.processes import check_tasks, leaving_no_process_group

WEIGHTS_NAME = "unet.safetensors"
CHECKPOINT_NAME = "last.ckpt"
# Under SLURM, Lightning writes the latter before a requeue, and resumes from them unasked.
CHECKPOINTS = CHECKPOINT_NAME, "hpc_ckpt_[0-9]*.ckpt"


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
    check_tasks(trainer)
    data.start = within_epochs.start(module.seed, trainer)
    resume = checkpoint if checkpoint.exists() else None
    with leaving_no_process_group(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*your dataloader is not resumable")
        trainer.fit(module, data, ckpt_path=resume, weights_only=True)
    if trainer.is_global_zero:
        save_unet(out / WEIGHTS_NAME, module.unet, module.scope, credit, module.data_steps)
    return trainer
