"""Arrays to and from a device, such that the host waits for it as seldom as possible."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor


def is_on_host(tensor: Tensor) -> bool:
    """Whether its values can be read without waiting for a device."""
    return tensor.device.type == "cpu"


def suits_kernels(tensor: Tensor) -> bool:
    """Whether compiled code can take it: that serves float32 on the CPU."""
    return is_on_host(tensor) and tensor.dtype == torch.float32


def at_once(on_host: int, like: Tensor) -> int:
    """How many values to work on together. What suits the host's cache would leave a GPU idle."""
    return on_host if is_on_host(like) else 16 * on_host


def beside(like: Tensor, array: Any, dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_tensor(array)`, without waiting until the device has finished its queue."""
    if not isinstance(array, Tensor):
        array = torch.tensor(array, dtype=dtype or like.dtype, device="cpu").contiguous()
    # Metal would read the host's copy later, when that may be gone.
    is_safe = is_on_host(array) and not like.is_mps
    return array.to(like.device, dtype or like.dtype, non_blocking=is_safe)


def upload(like: Tensor, *arrays: ArrayLike, dtype: torch.dtype | None = None) -> list[Tensor]:
    """Several arrays `beside` it in one copy, since each costs a GPU more than its size does."""
    parts = [np.asarray(array, np.float64) for array in arrays]
    joined = beside(like, np.concatenate([part.ravel() for part in parts]), dtype)
    pieces = joined.split([part.size for part in parts])
    return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def download(*tensors: Tensor) -> list[NDArray[np.float64]]:
    """The tensors as float64 arrays."""
    joined = torch.cat([tensor.detach().flatten().double() for tensor in tensors]).cpu().numpy()
    pieces = np.split(joined, np.cumsum([tensor.numel() for tensor in tensors])[:-1])
    return [piece.reshape(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]


def floats(*scalars: Tensor) -> list[float]:
    return [float(value) for value in download(*scalars)]
