"""The torch devices that a name stands for, and how much memory they have."""

from pathlib import Path

import psutil
import torch

from tomocal.errors import InputError

HOST_SLAB_BYTES = 1.5e9
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def chosen_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        probe = torch.zeros(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"Cannot use device={name}: {error}. Try device=auto.") from error
    return probe.device


def chosen_devices(names: str) -> list[torch.device]:
    """One, several with commas between them, or "all" GPUs."""
    if names == "all":
        names = ",".join(f"cuda:{index}" for index in range(torch.cuda.device_count())) or "auto"
    devices = [chosen_device(name.strip()) for name in names.split(",")]
    if len(set(devices)) < len(devices) or (len(devices) > 1 and torch.device("cpu") in devices):
        raise InputError(f"Several devices must be different GPUs, unlike device=[{names}].")
    return devices


def memory_bytes(device: torch.device | str) -> int:
    """All that it has, since what is free would cut a resumed run into other slabs."""
    device = torch.device(device)
    module = None if device.type == "cpu" else getattr(torch, device.type, None)
    properties = getattr(module, "get_device_properties", None)
    return int(properties(device).total_memory) if properties else _host_bytes()


def slab_bytes(*devices: str) -> float:
    """How much memory to spend on a slab. Thick ones read and solve less twice.

    A slab also passes through the host, where it takes less than half as much.
    """
    if devices[0] == "cpu":
        return HOST_SLAB_BYTES
    return min(min(map(memory_bytes, devices)) / 3, _host_bytes() / len(devices))


def _host_bytes() -> int:
    """A container or a cluster's job may have only a part of the machine's."""
    limits = [psutil.virtual_memory().total]
    for line in _text(_OWN_GROUPS).splitlines():
        _, kinds, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (_GROUPS / kinds / one for one in (group, *group.parents)):
            texts = (_text(folder / file) for file in ("memory.max", "memory.limit_in_bytes"))
            limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8").strip()
    except OSError:
        return ""
