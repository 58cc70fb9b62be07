"""The kernels that suit a tensor: Numba's on the CPU, Triton's on a GPU, and else plain torch."""

import importlib
import os
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from tomocal.errors import InputError, TomocalWarning
from tomocal.operators import transfers
from tomocal.operators.comparison import CASES, TOLERANCE, difference

# Imported on first use: Numba and Triton each take a second to load.
_MODULES = {
    "numba": {"slices": "cpu.backend", "volume": "cpu.volume_backend"},
    "triton": {"slices": "gpu.backend", "volume": "gpu.volume_backend"},
    "torch": {"slices": "portable", "volume": "volume.portable"},
}
_SETTING = "TOMOCAL_KERNELS"
_ONE_COMPARISON_AT_A_TIME = threading.Lock()


def kernels_for(values: Tensor, part: str) -> Any:
    """Those for "slices" or for a "volume"."""
    kind = kind_for(values)
    return _Compared(part, values.device) if kind == "triton" else kernels_of(kind, part)


def kind_for(values: Tensor) -> str:
    """Whose kernels serve. Under TRITON_INTERPRET=1, Triton's can be asked for on the CPU too."""
    asked = os.environ.get(_SETTING) or "auto"
    if asked not in ("auto", "torch", "triton"):
        raise InputError(f"{_SETTING} must be auto, torch or triton, not {asked!r}.")
    if values.dtype != torch.float32 or values.is_meta:
        return "torch"
    if asked != "auto":
        return asked
    if transfers.is_on_host(values):
        return "numba"
    # Some of Triton's kernels add in whichever order their threads arrive.
    is_free = values.is_cuda and not torch.are_deterministic_algorithms_enabled()
    return "triton" if is_free else "torch"


def kernels_of(kind: str, part: str) -> ModuleType:
    return importlib.import_module(f"tomocal.operators.{_MODULES[kind][part]}")


@dataclass(frozen=True)
class _Compared:
    """Triton's kernels, except those that fail their comparison on this device."""

    part: str
    device: torch.device

    def __getattr__(self, name: str) -> Callable[..., Any]:
        with _ONE_COMPARISON_AT_A_TIME:
            if fault := triton_fault(self.part, name, self.device):
                _warn_once(
                    f"Plain torch stands in for a GPU kernel on {self.device}, and is slower. "
                    f"{fault} `tomocal check` tries each kernel."
                )
        return getattr(kernels_of("torch" if fault else "triton", self.part), name)


@cache
def triton_fault(part: str, name: str, device: torch.device) -> str | None:
    """Why that kernel of Triton's must not serve on `device`, if so."""
    case = CASES[part, name]
    expected = case.run(getattr(kernels_of("torch", part), name), device)
    try:
        found = case.run(getattr(kernels_of("triton", part), name), device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # A missing package, compiler or driver each raises its own kind.
        said = str(error).strip().splitlines() or [type(error).__name__]
        return f"Triton cannot run it: {said[-1].strip().rstrip('.')}."
    if (apart := difference(found, expected)) > TOLERANCE:
        return f"{case.label}: Triton's result is off by {apart:.1e} of the largest value."
    return None


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, TomocalWarning, stacklevel=2)
