"""The torch device that a name stands for."""

import torch

from tomocal.errors import InputError


def chosen_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        probe = torch.zeros(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"Cannot use device={name}: {error}. Try device=auto.") from error
    return probe.device
