"""Several arrays to or from a device at once: each copy costs a GPU more than its size does."""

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


def upload(device: torch.device, *arrays: ArrayLike) -> list[Tensor]:
    """The arrays as float64 tensors."""
    parts = [np.asarray(array, np.float64) for array in arrays]
    joined = torch.as_tensor(np.concatenate([part.ravel() for part in parts]), device=device)
    pieces = joined.split([part.size for part in parts])
    return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def download(*tensors: Tensor) -> list[NDArray[np.float64]]:
    """The tensors as float64 arrays."""
    joined = torch.cat([tensor.flatten().double() for tensor in tensors]).cpu().numpy()
    pieces = np.split(joined, np.cumsum([tensor.numel() for tensor in tensors])[:-1])
    return [piece.reshape(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]


def floats(*scalars: Tensor) -> list[float]:
    return [float(value) for value in download(*scalars)]
