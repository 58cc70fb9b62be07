"""Saying which device a command uses."""

import os
import warnings
from pathlib import Path

import torch

from tomocal.errors import TomocalWarning

_DEVICE_FILES = Path("/dev")


def announce(device: torch.device | str, asked: str) -> None:
    """Warns too if `asked` was "auto" or "all" and got the CPU although there is a GPU."""
    device = torch.device(device)
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(f"Device: {device}{name}", flush=True)
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    has_gpu = not hidden and any(_DEVICE_FILES.glob("nvidia[0-9]*"))
    if asked in ("auto", "all") and device.type == "cpu" and has_gpu:
        cause = (
            f"the driver may be too old for its CUDA {torch.version.cuda}"
            if torch.version.cuda
            else "it is built without CUDA"
        )
        warnings.warn(
            f"There is an NVIDIA GPU, but torch {torch.__version__} cannot use it: {cause}. This "
            "job runs on the CPU. Install a build of torch that suits the driver (see nvidia-smi).",
            TomocalWarning,
            stacklevel=2,
        )
