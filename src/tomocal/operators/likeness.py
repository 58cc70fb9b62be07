"""Whether a user's operator measures what ours do."""

import numpy as np
import torch

from tomocal.operators.base import Operator
from tomocal.operators.native import NativeOperator
from tomocal.operators.volume.operator import VolumeOperator

# Discretisations of the same integrals differ by less than this share.
_ALIKE = 0.03


@torch.no_grad()
def gives_line_integrals(operator: Operator, device: torch.device) -> bool:
    if type(operator).__module__.startswith("tomocal."):
        return True
    geometry, volume = operator.geometry, operator.volume
    ours: Operator
    if isinstance(operator, VolumeOperator) or geometry.crosses_slices or geometry.mixes_rows:
        ours = VolumeOperator(geometry, operator.grid, volume.slices, volume.middle)
    else:
        ours = NativeOperator(geometry, operator.grid)
    values = np.random.default_rng(0).random(operator.image_shape, np.float32)
    expected, found = (one(torch.from_numpy(values).to(device)) for one in (ours, operator))
    return found.shape == expected.shape and (found - expected).norm() <= _ALIKE * expected.norm()
