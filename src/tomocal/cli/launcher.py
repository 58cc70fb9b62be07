"""Keeping what a cluster's job asks for and the device that it uses in agreement."""

from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import ListConfig


def gpus_for(device: Any, accelerator: Any) -> int | None:
    """How many GPUs a job with these settings asks for."""
    if "cpu" in (device, accelerator):
        return None
    return len(device) if isinstance(device, ListConfig | list) else 1


def usual_device() -> str:
    """For a job of a sweep that names none."""
    launcher: Any = HydraConfig.get().launcher
    counts = (launcher.get(key) for key in ("gpus_per_node", "gpus_per_task"))
    return "all" if any(counts) or "gpu" in str(launcher.get("gres")) else "cpu"
