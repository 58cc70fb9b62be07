"""The processes of a training run on several devices."""

import os
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import SLURMEnvironment
from torch import distributed

from tomocal.errors import InputError

_LEADER_SECONDS = 600


def check_tasks(trainer: Trainer) -> None:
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


def wait_until_gone(folder: Path, patterns: Collection[str]) -> None:
    """SLURM starts all processes at once, and none may resume from what the first will delete."""
    deadline = time.monotonic() + _LEADER_SECONDS
    while left := [path for pattern in patterns for path in folder.glob(pattern)]:
        if time.monotonic() > deadline:
            raise InputError(f"The first process has not deleted {left[0]}. See its messages.")
        time.sleep(0.2)


@contextmanager
def leaving_no_process_group() -> Iterator[None]:
    """What DDP leaves behind would make a sweep's next job wait for processes that have ended."""
    names = ("LOCAL_RANK", "NODE_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
    unset = [name for name in names if name not in os.environ]
    try:
        yield
    finally:
        if "LOCAL_RANK" in unset and "LOCAL_RANK" in os.environ:
            if distributed.is_initialized():
                end_process_group()
            for name in unset:
                os.environ.pop(name, None)


def end_process_group() -> None:
    """In torch 2.6 a dying group holds the GIL and waits for Gloo's threads, which may need it.

    The backend lets go of the GIL, so it is made to outlive the group.
    """
    group, backend = distributed.group.WORLD, None
    if group is not None and distributed.get_backend() == "gloo":
        backend = group._get_backend(torch.device("cpu"))
    del group
    distributed.destroy_process_group()
    del backend
