"""The 3D kernels that suit a tensor."""

from types import ModuleType

from torch import Tensor

from tomocal.operators import transfers
from tomocal.operators.volume import portable


def kernels_for(values: Tensor) -> ModuleType:
    if not transfers.suits_kernels(values) or values.requires_grad:
        return portable
    # Imported on first use: Numba takes a second to load.
    from tomocal.operators.cpu import volume_backend

    return volume_backend
